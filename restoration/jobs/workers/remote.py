"""Running tasks on a Dask cluster that the user has set up."""

import itertools
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from restoration import progress
from restoration.errors import InputError, require
from restoration.jobs.workers.tasks import WorkerDied, run_with_threads

_QUEUED_PER_THREAD = 3  # So few tasks are in flight that a million tiles cost the scheduler no more than ten do.
_POLL_SECONDS = 1
_MOST_SECONDS_WITHOUT_WORKERS = 900


def connect(address: str) -> Any:
    """Return a client of the scheduler at that address."""
    distributed = require("distributed")
    try:
        return distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler at {address}: {error}") from None


def run_on_cluster(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Run the tasks, as `TaskRunner` describes.

    When a worker dies, Dask blames every task that it was given, even those that had not started. So each blamed task
    is run again at the end, with no other beside it, and only then counts as the cause.
    """
    blamed = []
    for item, result in _run_together(client, function, items):
        if isinstance(result, WorkerDied):
            blamed.append(item)
        else:
            yield item, result
    for item in blamed:
        yield from _run_together(client, function, [item])


def _run_together(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    waiting, running = iter(items), dict[Any, Any]()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()
    while True:
        room = _QUEUED_PER_THREAD * _threads_when_up(client) - len(running)
        for item in itertools.islice(waiting, max(room, 0)):
            # Dask runs a task on each thread of a worker, so a task gets one core.
            future = client.submit(run_with_threads, function, 1, item, pure=False)
            running[future] = item
            future.add_done_callback(finished.put)
        if not running:
            return
        try:
            future = finished.get(timeout=_POLL_SECONDS)
        except queue.Empty:
            continue
        yield running.pop(future), _result(future)


def _threads_when_up(client: Any) -> int:
    """Return the number of threads that the cluster's workers have in all. Wait a while if it has no worker."""
    for poll in range(_MOST_SECONDS_WITHOUT_WORKERS // _POLL_SECONDS):
        if client.status != "running":
            raise OSError("the connection to the scheduler was lost; run the command again to continue")
        if threads := sum(client.nthreads().values()):
            return threads
        if poll == 0:
            progress.listener().say("Waiting for the cluster, which has no worker.")
        time.sleep(_POLL_SECONDS)
    minutes = _MOST_SECONDS_WITHOUT_WORKERS // 60
    raise OSError(f"the cluster has had no worker for {minutes} minutes; run the command again to continue")


def _result(future: Any) -> Any:
    try:
        return future.result()
    except require("distributed").KilledWorker:
        return WorkerDied()
    except CancelledError:
        raise OSError("the scheduler cancelled the job's tasks; run the command again to continue") from None
