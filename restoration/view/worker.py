"""The one thread that restores. Photos take turns, since each may need all the cores and most of the memory."""

import collections
import contextlib
import threading
from collections.abc import Callable

from restoration import progress
from restoration.view.run import Run

_POLL_SECONDS = 0.1  # How often a thread that waits for a run looks whether it is itself cancelled.


class Worker:
    """Executes the runs that somebody is waiting for, and otherwise those that `next_run` gives."""

    def __init__(self, next_run: Callable[[], Run | None]) -> None:
        self._next_run = next_run
        self._urgent: collections.deque[Run] = collections.deque()
        self._running: Run | None = None
        self._has_news, self._is_stopped = threading.Condition(), False
        self._thread = threading.Thread(target=self._work)
        self._thread.start()

    def wake(self) -> None:
        """Have the worker look for work, if it is idle."""
        with self._has_news:
            self._has_news.notify()

    def finish(self, run: Run) -> None:
        """Execute the run ahead of the others, and wait until it is over or cancelled. The wait can be cancelled."""
        self._urgent.append(run)
        self.wake()
        try:
            while not (run.over.wait(_POLL_SECONDS) or run.status == "cancelled"):
                progress.listener().check()
                if self._is_stopped:
                    raise progress.Cancelled
        finally:
            with self._has_news, contextlib.suppress(ValueError):
                self._urgent.remove(run)

    def stop(self) -> None:
        """Cancel the running restoration, and wait until the thread has ended."""
        with self._has_news:
            self._is_stopped = True
            if self._running is not None:
                self._running.cancel()
            self._has_news.notify()
        self._thread.join()

    def _work(self) -> None:
        while self._take_next():
            assert self._running is not None
            self._running.execute()

    def _take_next(self) -> bool:
        """Wait for a run, and make it the running one. Return False once the worker is stopped."""
        with self._has_news:
            while not self._is_stopped:
                urgent = (run for run in list(self._urgent) if run.status == "waiting")
                self._running = next(urgent, None) or self._next_run()
                if self._running is not None:
                    return True
                self._has_news.wait()
        return False
