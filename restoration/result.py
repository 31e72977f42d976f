"""What a restoration returns."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from osga_torch import Status


@dataclass(frozen=True)
class Restoration:
    """For a batch, the objective, bound and history are sums, and what was estimated is a list by image."""

    image: Any  # Of the input's kind, shape and device, in floating point.
    objective: float  # The true, unsmoothed f; NaN for the learned prior, which has none.
    lower_bound: float  # Proven not to exceed the minimum; −∞ when nothing is proven.
    lam: Any
    bounds: tuple[float, float]
    motion: Any  # With psf="motion:auto": (length, degrees), or None if no such blur was found.
    n_iter: int
    status: Status
    solver: str
    backend: str
    history: list[float] = dataclasses.field(repr=False)  # The best objective at the start and after each iteration.
    advice: str = dataclasses.field(default="", repr=False)
    psf: Any = dataclasses.field(default=None, repr=False)  # An array of the input's kind; [[1]] for no blur.
    noise: Any = "gaussian"
    regularizer: Any = "itv"
    gamma: Any = None
    kind: Any = None  # "photo", "microscopy" or "astronomy"; None for a stated model.
    findings: str = dataclasses.field(default="", repr=False)  # What was read off the picture, in sentences.
    field: Any = dataclasses.field(default=None, repr=False)  # A `PsfField` if the blur varies; `psf` is its centre's.
    changed: Any = True  # False: the image is the input, and the message says why.
    # (height, width), from 0 to 1: how far the result was trusted there. None for a measurement or a stated model.
    confidence: Any = dataclasses.field(default=None, repr=False)

    @property
    def message(self) -> str:
        has_run = self.n_iter > 0 or not self.findings or self.status != Status.SETTLED
        return f"{self.findings} {self.status.message * has_run} {self.advice}".strip()


Callback = Callable[[Restoration], bool | None]
LEAST_FINISHED_FIRST = (Status.CALLBACK, Status.MAX_ITER, Status.STALLED, Status.SETTLED, Status.CONVERGED)


def combined(results: list[Restoration]) -> Restoration:
    """Return the least finished of a batch's results, with the objectives, bounds and histories of all summed."""
    n_iter = max(result.n_iter for result in results)
    return dataclasses.replace(
        min(results, key=lambda result: LEAST_FINISHED_FIRST.index(result.status)),
        objective=sum(result.objective for result in results),
        lower_bound=sum(result.lower_bound for result in results),
        n_iter=n_iter,
        changed=any(result.changed for result in results),
        history=[sum(result.history[min(k, result.n_iter)] for result in results) for k in range(n_iter + 1)],
    )
