"""What every way of running tasks has in common."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch

# A runner takes a function and items, and yields (item, function(item)) for each, in the order in which they finish.
# It draws on the items only as workers become free.
TaskRunner = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[tuple[Any, Any]]]


class WorkerDied(OSError):
    """The result of a task that killed its worker each time that it was tried."""

    def __init__(self, message: str = "its worker died, most likely from lack of memory; try --tile 1024") -> None:
        super().__init__(message)


def run_here(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[Any, Any]]:
    """Run the tasks one after the other in this process."""
    return ((item, function(item)) for item in items)


def run_with_threads(function: Callable[[Any], Any], threads: int, item: Any) -> Any:
    """Run one task on a worker, with that many of torch's threads."""
    torch.set_num_threads(threads)
    return function(item)
