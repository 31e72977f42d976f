"""Running tasks here, on a local Dask cluster, or on one that is already up."""

import contextlib
import functools
import itertools
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from restoration.errors import InputError, require, warn
from restoration.jobs.workers.interrupts import interrupt_held_back

# Gives (item, function(item)) for every item, in the order in which they finish.
TaskRunner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[tuple[Any, Any]]]

_QUEUED_PER_THREAD = 3
_LOCAL_SETTINGS = {
    # With no dashboard to show them, Dask's profiles and gauges only take cores from the workers.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    # Dask has glibc hand freed memory back at once, and every tile would fault its pages in again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 1 << 28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 1 << 25,
}


def _works(name: str) -> bool:
    try:
        torch.zeros(1, device=name).add_(1).item()
    except (RuntimeError, AssertionError, ImportError):
        return False
    return True


def _own_card() -> str:
    """Local workers are numbered, and take the cards in turn."""
    distributed, number = sys.modules.get("distributed"), 0
    with contextlib.suppress(ValueError, TypeError):  # Not on a worker, or on one with another kind of name.
        number = int(distributed.get_worker().name) if distributed else 0
    return f"cuda:{number % torch.cuda.device_count()}"


def worker_device(name: str, backend: str = "auto") -> torch.device:
    """The device of that name on the machine that runs the task; `auto` is CUDA if there is a card that works."""
    if name != "auto":
        if not _works(name):
            raise InputError(f"the device {name!r} is not available")
        return torch.device(name)
    if backend != "numba" and torch.cuda.is_available():
        if _works(card := _own_card()):
            return torch.device(card)
        warn(f"torch lists {card} but cannot use it, so the CPU does the work")
    return torch.device("cpu")


class WorkerDied(OSError):
    """What a task gives in the place of its result if every worker that tried it was killed."""


def run_here(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    return ((item, function(item)) for item in items)


def _on_worker(function: Callable[[Any], Any], threads: int, item: Any) -> Any:
    torch.set_num_threads(threads)
    return function(item)


def _run_on_cluster(
    client: Any, threads: int, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[tuple[Any, Any]]:
    """Only a few tasks a worker are in flight, so that a million tiles cost the scheduler no more than ten."""
    finished, waiting = require("distributed").as_completed(loop=client.loop), iter(items)
    pending: dict[str, Any] = {}

    def top_up() -> None:
        room = _QUEUED_PER_THREAD * max(sum(client.nthreads().values()), 1) - len(pending)
        for item in itertools.islice(waiting, max(room, 0)):
            future = client.submit(_on_worker, function, threads, item, pure=False)
            pending[future.key] = item
            finished.add(future)

    top_up()
    for future in finished:
        try:
            result = future.result()
        except require("distributed").KilledWorker:
            result = WorkerDied("the worker died on it, most likely for want of memory; try --tile 1024")
        yield pending.pop(future.key), result
        top_up()


def _local_cluster(stack: contextlib.ExitStack, workers: int) -> Any:
    stack.enter_context(require("dask").config.set(_LOCAL_SETTINGS))
    # `silence_logs` ends with the cluster, but its thread may log a lost connection after that.
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    return stack.enter_context(
        require("distributed").LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            memory_limit=0,
            preload=["restoration.pipeline.batch"],  # All at once, not each when its first task comes.
            silence_logs=logging.CRITICAL,
        )
    )


@contextlib.contextmanager
def task_runner(workers: int | None, scheduler: str | None) -> Iterator[TaskRunner]:
    if workers is None and scheduler is None:
        yield run_here
        return
    distributed, stack = require("distributed"), contextlib.ExitStack()
    try:
        # Dask runs a task on each thread of a worker, so on a cluster that others set up a task gets one core.
        address, threads = scheduler, 1
        if workers is not None:
            threads = max(1, min(torch.get_num_threads(), os.cpu_count() or 1) // workers)
            with interrupt_held_back():
                address = _local_cluster(stack, workers)
        try:
            client = stack.enter_context(distributed.Client(address, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the scheduler at {scheduler}: {error}") from None
        try:
            yield functools.partial(_run_on_cluster, client, threads)
        except KeyboardInterrupt:
            # Asked to close, a worker would first finish its task, which may take minutes.
            for nanny in getattr(address, "workers", {}).values():
                nanny.status = distributed.core.Status.closing_gracefully  # So that it starts no other.
                with contextlib.suppress(AttributeError, ProcessLookupError, TypeError):
                    os.kill(nanny.pid, signal.SIGTERM)
            raise
    finally:
        with interrupt_held_back():
            stack.close()


@dataclass(frozen=True)
class Workers:
    """Where tasks are to run: on so many local workers, on a scheduler's, or with neither in this process."""

    count: int | None = None
    scheduler: str | None = None

    @property
    def are_wanted(self) -> bool:
        return self.count is not None or self.scheduler is not None

    def runner(self) -> contextlib.AbstractContextManager[TaskRunner]:
        return task_runner(self.count, self.scheduler)
