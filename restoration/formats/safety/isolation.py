"""Decoding in a worker process, so that a decoder that crashes on a file fails that file alone."""

import atexit
import contextlib
import functools
import os
import pickle
import tempfile
from collections.abc import Callable
from typing import Any

from restoration.errors import InputError
from restoration.formats.safety.worker import Worker, WorkerEnded

_PRELOAD = "restoration.formats.reading"
_TRUNCATED = b"Unexpected end of file"  # LibRaw only prints this, and goes on as if the file were whole.
_idle: list[Worker] = []  # Threads that decode at the same time each take a worker of their own.


def start_decoder() -> None:
    """Start the worker ahead of its first task, so that it loads while the caller does something else."""
    if not _idle:
        _idle.append(Worker(_PRELOAD))


def isolated(task: Callable[[], Any]) -> Any:
    """Run `task` in the worker, and return, raise and warn as it does. The task and its value must be picklable."""
    pickled = pickle.dumps(functools.partial(_run_silently, task))
    if (reused := _take_idle()) is not None:
        with contextlib.suppress(WorkerEnded):  # An earlier file may have damaged it, so a fresh one tries again.
            return _call(reused, pickled)
    try:
        return _call(Worker(_PRELOAD), pickled)
    except WorkerEnded as ended:
        if ended.was_killed:
            raise MemoryError from None
        raise InputError("its decoder crashed on it, so it is damaged or of a kind that is not read here") from None


def _take_idle() -> Worker | None:
    try:
        return _idle.pop()
    except IndexError:
        return None


def _call(worker: Worker, pickled: bytes) -> Any:
    try:
        return worker.call(pickled)
    finally:
        if worker.is_alive:
            _idle.append(worker)


def _run_silently(task: Callable[[], Any]) -> Any:
    """Run the task in the worker, and keep what decoders print from the user's terminal."""
    with tempfile.TemporaryFile() as printed:
        os.dup2(printed.fileno(), 2)
        try:
            return task()
        finally:
            printed.seek(0)
            if _TRUNCATED in printed.read():
                raise InputError("it is truncated")


@atexit.register
def _close_idle() -> None:
    while _idle:
        _idle.pop().close()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # A forked process must not talk through its parent's pipes.
