"""How work deep in the package tells a terminal how far it has come. By default nobody listens."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


class Listener:
    def advance(self, stage: str, done: int, total: int | None) -> None:
        """`done` steps of a stage are done, of `total` if that is known."""

    def say(self, text: str) -> None:
        """A line for the user that is neither a warning nor a result."""

    def finished(self, summary: dict[str, Any]) -> None:
        """One file of several is done, skipped or has failed."""


_LISTENER: ContextVar[Listener] = ContextVar("listener")


def listener() -> Listener:
    return _LISTENER.get(Listener())


def advance(stage: str, done: int, total: int | None = None) -> None:
    listener().advance(stage, done, total)


@contextlib.contextmanager
def heard_by(new: Listener) -> Iterator[None]:
    token = _LISTENER.set(new)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def unheard() -> contextlib.AbstractContextManager[None]:
    """For a small part of a stage, such as one tile, whose own stages would only flicker."""
    return heard_by(Listener())
