"""How the package reports bad input. Nothing heavy may be imported here, because `osga --help` loads this module."""

import contextlib
import importlib
import warnings
from collections.abc import Collection, Iterator
from contextvars import ContextVar
from typing import Any

# How torch words an allocation that failed: on Linux and macOS, on Windows, and on CUDA and Apple's GPUs.
_OUT_OF_MEMORY = ("can't allocate memory", "not enough memory", "out of memory")
_channel: ContextVar[str | None] = ContextVar("channel", default=None)


class InputError(ValueError):
    """Something that the user gave cannot be used. The message names the cause."""


class RestorationWarning(UserWarning):
    """The work went on, but the user should know something about the input or the result."""


def warn(message: str) -> None:
    """Issue a `RestorationWarning`. Inside `naming_channel`, it starts with the channel's name."""
    warnings.warn(": ".join(filter(None, (_channel.get(), message))), RestorationWarning, stacklevel=3)


@contextlib.contextmanager
def naming_channel(name: str | None) -> Iterator[None]:
    """Make the warnings of this block name the channel that they are about, if there is one."""
    token = _channel.set(name)
    try:
        yield
    finally:
        _channel.reset(token)


def warn_of_cut_graph() -> None:
    """Warn that inputs which need gradients gave a result that has none."""
    warn("the result carries no gradients, though its inputs need them: pass differentiable=True, or detach them")


def check_choice(what: str, value: object, known: Collection[str]) -> None:
    """Raise `InputError`, listing the choices, unless `value` is one of them."""
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {what} {value!r}; choose from {', '.join(known)}")


def require(module: str, extra: str = "large") -> Any:
    """Import an optional package, or raise `InputError` with the name of the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"this needs {module}: install the extra, with pip install '.[{extra}]' in a clone") from None


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether the error reports a failed allocation, on any platform or device."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return isinstance(error, RuntimeError) and any(words in str(error).lower() for words in _OUT_OF_MEMORY)


def describe(error: BaseException) -> str:
    """Return the message that the user is to see for an error."""
    return "out of memory; try --tile 1024" if is_out_of_memory(error) else str(error) or repr(error)


def printable(text: str) -> str:
    """Return the text with control characters spelled out, so that a file's name cannot control the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)
