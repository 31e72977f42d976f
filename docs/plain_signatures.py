"""An extension of Griffe, which reads the source for the reference, that makes signatures plain to a user."""

from typing import Any

import griffe

from restoration.options import Options


class PlainSignatures(griffe.Extension):
    """Shows a default's value in place of its name in `Options`, and leaves out the annotation `Any`."""

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        for parameter in func.parameters:
            if str(parameter.default).startswith("Options."):
                parameter.default = repr(eval(str(parameter.default), {"Options": Options}))
            if str(parameter.annotation) == "Any":
                parameter.annotation = None

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        if str(attr.annotation) == "Any":
            attr.annotation = None
