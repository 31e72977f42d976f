"""Choosing where a job's tasks run."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass

from restoration.jobs.workers.local import LocalPool
from restoration.jobs.workers.remote import connect, run_on_cluster
from restoration.jobs.workers.tasks import TaskRunner, WorkerDied, run_here

__all__ = ["WorkerDied", "Workers", "task_runner"]


@contextlib.contextmanager
def task_runner(workers: int | None, scheduler: str | None) -> Iterator[TaskRunner]:
    """Yield a runner on that many local workers, or on that scheduler's cluster, or with neither in this process."""
    if workers is not None:
        with contextlib.closing(LocalPool(workers)) as pool:
            yield pool.run
    elif scheduler is not None:
        with connect(scheduler) as client:
            yield functools.partial(run_on_cluster, client)
    else:
        yield run_here


@dataclass(frozen=True)
class Workers:
    """The user's choice of workers: a number of local ones, a scheduler's address, or neither."""

    count: int | None = None
    scheduler: str | None = None

    @property
    def are_wanted(self) -> bool:
        return self.count is not None or self.scheduler is not None

    def runner(self) -> contextlib.AbstractContextManager[TaskRunner]:
        """Start or join the workers for the length of a `with` block."""
        return task_runner(self.count, self.scheduler)
