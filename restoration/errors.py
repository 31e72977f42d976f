"""How the package reports bad input. Nothing heavy may be imported here: `osga --help` loads it."""

import importlib
import warnings
from collections.abc import Collection
from typing import Any


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause."""


class RestorationWarning(UserWarning):
    """The work went on, but the user should know something about the input or the result."""


def warn(message: str) -> None:
    warnings.warn(message, RestorationWarning, stacklevel=3)


def warn_of_cut_graph() -> None:
    warn("the result carries no gradients, though its inputs need them: pass differentiable=True, or detach them")


def check_choice(what: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(known)}")


def require(module: str, extra: str = "large") -> Any:
    """Import a package of that extra."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}: install the extra, with pip install '.[{extra}]' in a clone") from None


def printable(text: str) -> str:
    """With control characters spelled out, so that a file's name cannot drive the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
