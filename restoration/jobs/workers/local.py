"""Running tasks on worker processes of this machine. They open no port, so no other user can give them work."""

import functools
import itertools
import os
import queue
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any

import cloudpickle
import torch

from restoration.formats.safety.worker import Worker, WorkerEnded
from restoration.jobs.workers.devices import WORKER_NUMBER
from restoration.jobs.workers.tasks import WorkerDied, run_with_threads

_TRIES = 2  # A worker may die through no fault of its task, so a fresh one gets the task once more.
_WAIT_SECONDS = 0.5  # On Windows, Ctrl-C cannot interrupt a wait that has no timeout.
# With these, glibc keeps freed memory, so that each tile need not fault its pages in again.
_ALLOCATOR_SETTINGS = {"MALLOC_TRIM_THRESHOLD_": str(2**28), "MALLOC_MMAP_THRESHOLD_": str(2**25)}


class LocalPool:
    """A fixed number of workers, which share the cores. Each has one task at a time, so a death blames only that."""

    def __init__(self, count: int) -> None:
        self._threads_each = max(1, min(torch.get_num_threads(), os.cpu_count() or 1) // count)
        self._lock, self._is_closed = threading.Lock(), False
        self._callers = ThreadPoolExecutor(count)  # Each of these threads waits for one worker.
        self._workers = [self._start(number) for number in range(count)]
        self._free: queue.SimpleQueue[int] = queue.SimpleQueue()
        for number in range(count):
            self._free.put(number)

    def _start(self, number: int) -> Worker:
        threads = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(self._threads_each))
        return Worker("restoration.jobs.one.file", _ALLOCATOR_SETTINGS | threads | {WORKER_NUMBER: str(number)})

    def _call(self, pickled_task: bytes) -> Any:
        number = self._free.get()
        try:
            for _ in range(_TRIES):
                with self._lock:
                    if self._is_closed:
                        break
                    if not self._workers[number].is_alive:
                        self._workers[number].close()
                        self._workers[number] = self._start(number)
                try:
                    return self._workers[number].call(pickled_task)
                except WorkerEnded:
                    continue
            return WorkerDied()
        finally:
            self._free.put(number)

    def run(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
        """Run the tasks, as `TaskRunner` describes. One more task than workers is sent, so that none stands idle."""
        waiting, running = iter(items), dict[Future[Any], Any]()
        while True:
            for item in itertools.islice(waiting, len(self._workers) + 1 - len(running)):
                task = functools.partial(run_with_threads, function, self._threads_each, item)
                running[self._callers.submit(self._call, cloudpickle.dumps(task))] = item
            if not running:
                return
            for future in wait(running, _WAIT_SECONDS, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()

    def close(self) -> None:
        """End every worker at once, even in the middle of a task."""
        with self._lock:
            self._is_closed = True
            for worker in self._workers:
                worker.kill()
        self._callers.shutdown(cancel_futures=True)
        for worker in self._workers:
            worker.close()
