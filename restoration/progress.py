"""How work deep in the package tells a terminal how far it has come. By default nobody listens."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


class Listener:
    def advance(self, stage: str, done: int, total: int | None) -> None:
        """`done` steps of a stage are done, of `total` if that is known."""

    def check(self) -> None:
        """A moment at which the work may be stopped."""

    def say(self, text: str) -> None:
        """A line for the user that is neither a warning nor a result."""

    def finished(self, summary: dict[str, Any]) -> None:
        """One file of several is done, skipped or has failed."""


class Cancelled(BaseException):
    """Like KeyboardInterrupt, it passes through whatever handles errors."""


class Watcher(Listener):
    """For a front end: another thread reads how far the work has come, and may cancel it."""

    def __init__(self) -> None:
        self.latest: tuple[str, int, int | None] = ("starting", 0, None)
        self.is_cancelled = False

    def advance(self, stage: str, done: int, total: int | None) -> None:
        self.latest = stage, done, total
        self.check()

    def check(self) -> None:
        if self.is_cancelled:
            raise Cancelled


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


class _Muted(Listener):
    def __init__(self, outer: Listener) -> None:
        self.check = outer.check  # type: ignore[method-assign]

    def advance(self, stage: str, done: int, total: int | None) -> None:
        self.check()


def unheard() -> contextlib.AbstractContextManager[None]:
    """For a small part of a stage, such as one tile, whose own stages would only flicker."""
    return heard_by(_Muted(listener()))
