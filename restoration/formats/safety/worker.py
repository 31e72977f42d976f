"""A Python process that runs tasks for this one, so that a task that crashes takes nothing else with it.

Tasks and results travel as pickles through the process's own pipes, which no other user can reach. The process ends
as soon as its parent does, and never sees the terminal's Ctrl-C. docs/large.md says why no library does this here.
Nothing heavy may be imported in this module, because the command starts a worker before it loads torch.
"""

import contextlib
import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
import traceback
import warnings
from collections.abc import Callable
from typing import IO, Any

from restoration.errors import RestorationWarning, warn


class WorkerEnded(Exception):
    """The worker process ended before it answered."""

    def __init__(self, status: int) -> None:
        super().__init__(f"the worker process ended with status {status}")
        self.was_killed = status == -9  # SIGKILL is how the system ends a process when memory runs out.


class Worker:
    """One process, which runs one task at a time and is reused for the next."""

    def __init__(self, preload: str, environment: dict[str, str] | None = None) -> None:
        """Start the process, which imports the module `preload` at once. This call does not wait for it."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, preload],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | (environment or {}) | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def call(self, pickled_task: bytes) -> Any:
        """Run a pickled function of no arguments there, in our working folder, and return its value.

        Its exception is raised here, and its `RestorationWarning`s are repeated here. If the process ends first,
        `WorkerEnded` is raised. If this call is interrupted, the process is ended.
        """
        requests, answers = self._process.stdin, self._process.stdout
        assert requests is not None and answers is not None
        try:
            pickle.dump((_working_folder(), pickled_task), requests)
            requests.flush()
            pickled, arrays = pickle.load(answers)  # These bytes come from our own code, never from a user's file.
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(timeout=10)  # Its own exit status says why it ended.
            self.close()
            raise WorkerEnded(self._process.returncode) from None
        except BaseException:
            self.close()
            raise
        value, error, messages = pickle.loads(pickled, buffers=arrays)
        for message in messages:
            warn(message)
        if error is not None:
            raise error
        return value

    def kill(self) -> None:
        """End the process now. Any thread may call this, and a `call` that is waiting then raises `WorkerEnded`."""
        self._process.kill()

    def close(self) -> None:
        """End the process, wait until it is gone, and close its pipes."""
        self.kill()
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            with contextlib.suppress(OSError):
                pipe.close()


def _working_folder() -> str:
    try:
        return os.getcwd()
    except FileNotFoundError:  # It was deleted, so only absolute paths mean anything.
        return os.sep


def _sendable(error: Exception) -> Exception:
    """Return the error with its traceback as a note, or a `RuntimeError` if it does not survive pickling."""
    try:
        copy: Exception = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(str(error))
    copy.add_note("In the worker process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return copy


def _answer(folder: str, pickled_task: bytes) -> tuple[bytes, list[pickle.PickleBuffer]]:
    """Run one task. Return its pickled value, error and warnings, with large arrays apart so that none is copied."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")

        def pickled(value: Any, error: Exception | None) -> tuple[bytes, list[pickle.PickleBuffer]]:
            arrays: list[pickle.PickleBuffer] = []
            messages = [str(one.message) for one in caught if one.category is RestorationWarning]
            return pickle.dumps((value, error, messages), 5, buffer_callback=arrays.append), arrays

        try:
            os.chdir(folder)
            task: Callable[[], Any] = pickle.loads(pickled_task)
            return pickled(task(), None)
        except Exception as error:
            return pickled(None, _sendable(error))
        finally:
            os.chdir(os.sep)  # An idle worker must not keep a folder from being deleted or unmounted.


def _receive(requests: IO[bytes], waiting: "queue.SimpleQueue[tuple[str, bytes]]") -> None:
    """Pass each request on. When the pipe closes, the parent is gone, so end the process even in mid-task."""
    try:
        while True:
            waiting.put(pickle.load(requests))
    finally:
        os._exit(0)


def _serve(preload: str) -> None:
    # The pipes move to descriptors of their own, so that a library that prints or reads cannot disturb them.
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    for descriptor in (0, 1):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    waiting: queue.SimpleQueue[tuple[str, bytes]] = queue.SimpleQueue()
    threading.Thread(target=_receive, args=(requests, waiting), daemon=True).start()
    importlib.import_module(preload)
    with contextlib.suppress(BrokenPipeError):
        while True:
            pickle.dump(_answer(*waiting.get()), answers, 5)
            answers.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve(sys.argv[1])
