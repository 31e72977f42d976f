"""Decoding in a process of its own, so that a decoder that crashes on a file takes nothing else with it."""

import contextlib
import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NoReturn

import psutil

from restoration.errors import InputError, RestorationWarning

_CAN_FORK = sys.platform == "linux"  # Elsewhere a new interpreter starts, which takes longer.
_CUT_SHORT = b"Unexpected end of file"  # LibRaw prints this, and goes on as if the file were whole.


def _outcome(task: Callable[[], Any]) -> tuple[Any, BaseException | None, list[str]]:
    """The value or the error, and our own warnings. Decoders warn of their own affairs, such as what they deprecate."""
    value = None
    failure: Exception | None = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = task()
        except (InputError, MemoryError, FileNotFoundError, PermissionError) as error:
            failure = error
        except Exception as error:
            failure = RuntimeError(str(error))  # Not every library's errors can be sent.
    return value, failure, [str(one.message) for one in caught if one.category is RestorationWarning]


def _was_forked_in_an_import() -> bool:
    """The importing thread was not forked with us, so its module would stay half made, or locked for ever."""
    locks = getattr(sys.modules["_frozen_importlib"], "_module_locks", {})
    return any(getattr(lock(), "owner", None) for lock in list(locks.values()))


def _serve(task: Callable[[], Any], answers: IO[bytes]) -> NoReturn:
    """Answers with the outcome; or with None, if this process is not fit for the task."""
    try:
        faulthandler.disable()
        # On a new thread, OpenMP starts a new team. The old one's threads were not forked, and it would wait for them.
        outcome = None if _was_forked_in_an_import() else ThreadPoolExecutor(1).submit(_outcome, task).result()
        pickle.dump(outcome, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()
    finally:
        os._exit(0)


def _forked(task: Callable[[], Any], complaints: IO[bytes]) -> tuple[Any, IO[bytes]]:
    receiving, sending = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        child = os.fork()
    if not child:
        os.close(receiving)
        for stream in (1, 2):
            os.dup2(complaints.fileno(), stream)
        _serve(task, os.fdopen(sending, "wb"))
    os.close(sending)
    return psutil.Process(child), os.fdopen(receiving, "rb")


def _spawned(task: Callable[[], Any], complaints: IO[bytes]) -> tuple[Any, IO[bytes]]:
    words, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    child = psutil.Popen(words, stdin=pipe, stdout=pipe, stderr=complaints)
    with child.stdin:
        pickle.dump(task, child.stdin)
    return child, child.stdout


def _answer(task: Callable[[], Any], forks: bool) -> Any:
    with tempfile.TemporaryFile() as complaints:
        child, answers = (_forked if forks else _spawned)(task, complaints)
        try:
            with answers:
                outcome = pickle.load(answers)  # From our own code, never from the user's file.
        except (EOFError, pickle.UnpicklingError):
            if child.wait() == -getattr(signal, "SIGKILL", 9):
                raise MemoryError from None
            raise InputError("its decoder crashed on it, so it is damaged or of a kind that is not read here") from None
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                child.kill()
                child.wait()
        complaints.seek(0)
        if _CUT_SHORT in complaints.read():
            raise InputError("it is truncated")
    return outcome


def isolated(task: Callable[[], Any]) -> Any:
    """What `task()` returns, raises and warns. It must be one that can be pickled, such as a `functools.partial`."""
    value, failure, cautions = _answer(task, _CAN_FORK) or _answer(task, forks=False)
    for caution in cautions:
        warnings.warn(caution, RestorationWarning, stacklevel=1)
    if failure is not None:
        raise failure
    return value


if __name__ == "__main__":
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    _serve(pickle.load(sys.stdin.buffer), channel)
