"""How work deep in the package reports its progress to a front end, and how it is stopped."""

import contextlib
import signal
import sys
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any


class Listener:
    """The receiver of progress reports. This base class ignores them, and is the default."""

    def advance(self, stage: str, done: int, total: int | None) -> None:
        """Take note that `done` steps of a stage are finished, out of `total` if that is known."""

    def check(self) -> None:
        """Raise `Cancelled` if the work is to stop. The work calls this wherever it can stop safely."""

    def say(self, text: str) -> None:
        """Show the user a line that is neither a warning nor a result."""

    def finished(self, summary: dict[str, Any]) -> None:
        """Take note that one file of several was saved, was skipped or has failed."""


class Cancelled(BaseException):
    """The user cancelled the work. Like `KeyboardInterrupt`, this passes through code that handles errors."""


class Watcher(Listener):
    """A listener through which another thread can read the progress and cancel the work."""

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
_CTRL_C = threading.Event()  # Set from the moment of a Ctrl-C until `ending_on_ctrl_c` is left.


def listener() -> Listener:
    """Return the listener of the calling thread."""
    return _LISTENER.get(Listener())


def advance(stage: str, done: int, total: int | None = None) -> None:
    """Report that `done` steps of a stage are finished. The work stops here if the user has asked for that."""
    if _CTRL_C.is_set() and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt
    listener().advance(stage, done, total)


@contextlib.contextmanager
def heard_by(new: Listener) -> Iterator[None]:
    """Send the progress of the work in the block to this listener."""
    token = _LISTENER.set(new)
    try:
        yield
    finally:
        _LISTENER.reset(token)


class _Muted(Listener):
    """A listener that shows nothing, but still lets the outer listener cancel the work."""

    def __init__(self, outer: Listener) -> None:
        self.check = outer.check  # type: ignore[method-assign]

    def advance(self, stage: str, done: int, total: int | None) -> None:
        self.check()


def unheard() -> contextlib.AbstractContextManager[None]:
    """Hide the progress of a small part of a stage, such as one tile, whose own stages would only flicker."""
    return heard_by(_Muted(listener()))


@contextlib.contextmanager
def ending_on_ctrl_c() -> Iterator[None]:
    """Make sure that Ctrl-C ends the block with `KeyboardInterrupt`.

    Python drops an exception that is raised inside a finalizer, a fork's hook or a callback from C, and some libraries
    turn it into an error of their own. So the signal is also remembered, and raised again by the next `advance`.
    A program that has its own handler for the signal keeps it.
    """
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    usual_report = sys.unraisablehook

    def interrupt(*_: object) -> None:
        _CTRL_C.set()
        raise KeyboardInterrupt

    def report(dropped: "sys.UnraisableHookArgs") -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            usual_report(dropped)

    sys.unraisablehook = report
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        sys.unraisablehook = usual_report
        if _CTRL_C.is_set():
            _CTRL_C.clear()
            raise KeyboardInterrupt from None
