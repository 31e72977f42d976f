"""The part of a run that does not depend on whether it solves one problem in a box or a batch of problems."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from osga_torch import tolerances
from osga_torch.black_box import Function
from osga_torch.elementwise import Condition, Number, is_finite, maximum, minimum, where
from osga_torch.options import check_options
from osga_torch.recurrence import LowerBound, Recurrence
from osga_torch.searches.schedule import FIRST_RESTART
from osga_torch.space import VectorSpace
from osga_torch.state import Stateful
from osga_torch.status import Status

VANISHING = 1e-10  # Once f has fallen below this share of its start, the coordinates that tend to 0 are set to 0.
_ENORMOUS = 1e100  # A squared norm beyond this, with f still falling, suggests that f is unbounded.


class Run(Stateful, ABC):
    """Holds the recurrence, the lower bound and the record of progress. `OSGA` and `minimize` both drive one."""

    black_box: Any  # The oracle. Each kind of run has its own, with the same attributes.

    def __init__(self, space: VectorSpace, start: Tensor, options: dict[str, Any]) -> None:
        self.recurrence = Recurrence(space, check_options(options), start)
        f_target = options.get("f_target")
        self._tol, self._target = options.get("tol"), -math.inf if f_target is None else f_target
        self.n_iter, self.next_restart, self.stop = 0, FIRST_RESTART, Status.RUNNING.value
        self.proven = space.number(-math.inf)  # The best lower bound so far, less its rounding.
        # The value when f last fell measurably, and the number of requests at that time.
        self.milestone_value, self.milestone_request = space.number(math.inf), space.number(0)

    @property
    def status(self) -> Status:
        return Status(self.stop)

    @property
    def lower_bound(self) -> Number:
        """A number that the minimum is proven not to lie below, or −∞."""
        return where(self.black_box.convex, minimum(self.proven, self.recurrence.best_value), -math.inf)

    @property
    @abstractmethod
    def started(self) -> bool:
        """Whether the start point has been evaluated."""

    @property
    @abstractmethod
    def success(self) -> Condition:
        """Whether the gap is proven, or the best point is first-order optimal to rounding."""

    @abstractmethod
    def message(self, status: Status) -> str:
        """Return the sentence that explains the outcome, for a run that ended with this status."""

    @abstractmethod
    def start(self, function: Function) -> None:
        """Evaluate the start point."""

    @abstractmethod
    def step(self, function: Function) -> None:
        """Make one iteration of the recurrence, then a burst of trials by the searches."""

    @abstractmethod
    def recheck(self, function: Function) -> None:
        """Evaluate the best point again, and withdraw any claim if its value has changed."""

    @abstractmethod
    def assess(self) -> None:
        """Update the lower bound and the status."""

    def _recentre(self) -> None:
        """Recentre the model. The intervals double, so half of all iterations share one, and the paper's rate holds."""
        self.recurrence.recentre(self.black_box)
        self.next_restart = max(self.next_restart, 2 * self.n_iter)

    def _closes_gap(self, tangent: LowerBound, *others: LowerBound) -> Condition:
        """Raise the proven bound, and return whether it closes the gap. `tangent` is taken at the best point."""
        box, value = self.black_box, self.recurrence.best_value
        # A bound above a value that was seen has been lifted by rounding in the loss, and is dropped.
        self.proven = where(self.proven <= value, self.proven, -math.inf)
        for bound, rounding in (self.recurrence.lower_bound(), tangent, *others):
            candidate = bound - rounding - box.noise
            self.proven = where(candidate <= value, maximum(self.proven, candidate), self.proven)
        gap = tolerances.allowed_gap(value, box.start_value, box.precision, self._tol)
        has_no_way_down = (tangent.value >= value) & (box.noise <= tolerances.BREACH_ULPS * box.precision * abs(value))
        return box.convex & ((value - self.proven <= gap) | has_no_way_down)

    def _record_progress(self, requests: int) -> None:
        """Note the present value and number of requests if f has fallen measurably since the last such note."""
        box, value = self.black_box, self.recurrence.best_value
        has_fallen = self.milestone_value - value > tolerances.least_progress(value, box.start_value, box.precision)
        self.milestone_value = where(has_fallen, value, self.milestone_value)
        self.milestone_request = where(has_fallen, requests, self.milestone_request)

    def _stops_at_optimum(self) -> Condition:
        """Return whether a first-order optimum ends the run. It does not if `tol` asks for a proof that may come."""
        return self._tol is None or (self._tol > 0 and self.proven == -math.inf)

    def _seems_unbounded(self) -> Condition:
        """Return whether f has fallen below 0 and its start, with no lower bound, while x has grown enormous."""
        best, value = self.recurrence.best, self.recurrence.best_value
        square = self.recurrence.space.dot(best, best)
        is_enormous = where(is_finite(square), square >= min(_largest(self.black_box.function), _ENORMOUS), True)
        return (value < 0) & (value < self.black_box.start_value) & (self.proven == -math.inf) & is_enormous

    def restore(self, state: dict[str, Any]) -> None:
        """Continue from a snapshot that `state` gave."""
        saved, best = state["recurrence"]["best"], self.recurrence.best
        if saved.shape != best.shape:
            raise ValueError(f"the checkpoint is for {saved.numel()} trainable numbers, but there are {best.numel()}")
        self.load(state, best)


def _largest(function: Function) -> float:
    """Return the largest number that arithmetic on the function's argument can hold."""
    return torch.finfo(torch.float64 if function.spacing < 1e-10 else torch.float32).max
