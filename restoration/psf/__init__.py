"""The table of PSF shapes. Nothing heavy may be imported here: `osga --help` loads it."""

import math
from pkgutil import resolve_name
from typing import Any, NamedTuple

from restoration.errors import InputError


class Shape(NamedTuple):
    builder: str
    forms: tuple[str, ...]  # The lists of numbers that it takes, as the help shows them.


SHAPES = {
    "uniform": Shape("restoration.psf.shapes:uniform", ("SIZE",)),
    "gaussian": Shape("restoration.psf.shapes:gaussian", ("SIGMA", "SIGMA,SIZE")),
    "disk": Shape("restoration.psf.shapes:disk", ("RADIUS",)),
    "motion": Shape("restoration.psf.shapes:motion", ("LENGTH", "LENGTH,DEGREES")),
    "widefield": Shape("restoration.psf.optics:widefield", ("NA,NM", "NA,NM,INDEX")),
    "confocal": Shape("restoration.psf.optics:confocal", ("NA,NM", "NA,NM,INDEX")),
}
PSF_FORMS = (
    ", ".join(f"{name}:{form}" for name, shape in SHAPES.items() for form in shape.forms) + ", motion:auto or auto"
)


def is_spec(text: str) -> bool:
    return text.partition(":")[0].strip().lower() in (*SHAPES, "auto")


def build_shape(spec: str) -> Any:
    """What the builder of that name makes of the spec's numbers."""
    name, _, arguments = spec.partition(":")
    try:
        shape = SHAPES[name.strip().lower()]
        numbers = [float(number) for number in arguments.split(",")]
        fits = any(len(numbers) == len(form.split(",")) for form in shape.forms)
    except (KeyError, ValueError):
        fits = False
    if not fits:
        raise InputError(f"bad PSF spec {spec!r}; write {PSF_FORMS}")
    try:
        if not (all(map(math.isfinite, numbers)) and numbers[0] > 0):
            raise ValueError("its numbers must be finite, and the first one positive")
        return resolve_name(shape.builder)(*numbers)
    except ValueError as error:
        raise InputError(f"bad PSF spec {spec!r}: {error}") from None
