"""Alternates the recurrence with the searches for a batch, and keeps each problem's lower bound and outcome."""

import math
from typing import Any

import torch
from torch import Tensor

from osga_torch import tolerances
from osga_torch.batched.black_box import BatchedBlackBox
from osga_torch.batched.portfolio import BatchedPortfolio
from osga_torch.batched.space import BatchedSpace
from osga_torch.black_box import Function
from osga_torch.domains.feasible_set import FeasibleSet
from osga_torch.run import VANISHING, Run
from osga_torch.status import Status, bad_start, explanation


class BatchedEngine(Run):
    """Runs until every problem has stopped. The status is `converged` only if that is proven for all of them."""

    saved = (
        *("recurrence", "black_box", "searches", "n_iter", "next_restart", "proven", "stop"),
        *("milestone_value", "milestone_request", "last_evaluation", "is_proven", "unbounded"),
    )
    black_box: BatchedBlackBox

    def __init__(
        self, feasible: FeasibleSet, start: Tensor, options: dict[str, Any], max_eval: float, is_batch: bool
    ) -> None:
        """Set up the batch. With `is_batch`, a problem that is not finite at its start fails alone; else it raises."""
        space, self._is_batch = BatchedSpace(feasible), is_batch
        stand_in = start.nan_to_num(0.0, math.inf, -math.inf).clamp_(feasible.lower, feasible.upper)
        super().__init__(space, feasible.nearest(start.where(start.isfinite(), stand_in)), options)
        self.black_box = BatchedBlackBox(space, self.recurrence, max_eval)
        self.black_box.running = ~start.isnan().any(1, keepdim=True)
        history_size = options.get("history_size")
        self.searches = None if history_size == 0 else BatchedPortfolio(self.black_box, history_size)
        self.last_evaluation = 0  # The count of trial points, evaluated or not, when `fun` was last called.
        self.is_proven = self.unbounded = torch.zeros_like(self.black_box.running)

    @property
    def started(self) -> bool:
        return self.black_box.n_request > 0

    @property
    def success(self) -> Tensor:
        is_optimal = self.searches is not None and self.searches.is_optimal
        return (self.is_proven | is_optimal) & self.black_box.convex

    def message(self, status: Status) -> str:
        box, success = self.black_box, self.success
        is_stationary = (self.searches is not None and self.searches.is_stationary) & box.convex & ~success
        if not self._is_batch:
            return explanation(status, bool(success), bool(self.unbounded), bool(is_stationary))
        is_proven, has_failed = self.is_proven & box.convex, box.start_value.isnan()
        is_stopped = ~(success | box.running | has_failed | self.unbounded) & box.convex
        has_reached = is_stopped & (self.recurrence.best_value <= self._target)
        outcomes = {
            "proven optimal if the loss is convex": is_proven,
            "first-order optimal to rounding": success & ~is_proven,
            "at f_target": has_reached,
            "too ill-conditioned for the gradient to show a minimum": is_stopped & ~has_reached & is_stationary,
            "no longer falling, with no proof of optimality": is_stopped & ~has_reached & ~is_stationary,
            "seemingly unbounded below": self.unbounded & ~success & box.convex,
            "not convex, or not the same at every call": ~box.convex,
            "NaN or infinite at the start, and left unsolved": has_failed,
            "unfinished": box.running & ~success & box.convex,
        }
        counts = "; ".join(f"{count} {name}" for name, mask in outcomes.items() if (count := int(mask.sum())))
        return f"Of {len(success)} problems: {counts}." + (f" {status.message}" if box.running.any() else "")

    def start(self, function: Function) -> None:
        box = self.black_box
        box.function = function
        value = box.start()
        if not (self._is_batch or box.running.all()):
            raise bad_start(value.item())
        box.n_request += 1
        self.recurrence.restart(box)
        self.milestone_value = box.start_value
        self.assess()

    def step(self, function: Function) -> None:
        recurrence, box = self.recurrence, self.black_box
        box.function = function
        evaluations_before = box.n_eval
        if (recurrence.exhausted | ~box.running).all() or (self.searches and self.n_iter >= self.next_restart):
            self._recentre()
        recurrence.step(box)
        box.n_request += box.n_eval == evaluations_before  # A step with nothing to try still counts towards a stall.
        if self.searches:
            self.searches.run(self._target)
            self._try_zeros()
            if self.searches.quasi_newton.looks_done.any():
                self._prove()  # A problem that is proven optimal needs no test.
                self.searches.test_optimality()
        self.n_iter += 1
        if box.n_eval > evaluations_before:
            self.last_evaluation = box.n_request
        self.assess()

    def _try_zeros(self) -> None:
        """Try the limit itself where f and x both tend to 0, because no rounding would ever end that descent."""
        box, best, value = self.black_box, self.recurrence.best, self.recurrence.best_value
        is_vanishing = box.running & (value > 0) & (value < VANISHING * box.start_value)
        if is_vanishing.any():
            is_small = best.square() < VANISHING * box.space.dot(best, best)
            for point in (torch.zeros_like(best), best.masked_fill(is_small, 0)):
                box.try_point(box.space.feasible.nearest(point), torch.empty_like(best), is_vanishing)

    def recheck(self, function: Function) -> None:
        """Evaluate `function` at the best points again, and withdraw a claim of convergence if it has changed."""
        self.black_box.function = function
        self.black_box.recheck()
        if self.status == Status.CONVERGED and not self.black_box.convex.all():
            self.stop = Status.STALLED.value

    def _prove(self) -> None:
        """Raise the lower bounds, and stop the problems whose gap is closed."""
        box, recurrence = self.black_box, self.recurrence
        points = [(recurrence.best, recurrence.best_value, box.best_gradient)]
        if self.searches and box.n_request > 1:
            points.append(((search := self.searches.quasi_newton).x, search.value, search.g))
        penalty = box.space.feasible.penalty
        tangents = [recurrence.tangent_bound(x, value - penalty(x), g, box.precision) for x, value, g in points]
        self.is_proven = self.is_proven | (box.running & self._closes_gap(*tangents))
        box.running = box.running & ~self.is_proven

    def assess(self) -> None:
        """Update the lower bounds, stop the problems that are finished, and set the status."""
        box = self.black_box
        self._prove()
        self._record_progress(box.n_request)
        # With tol=0 the run goes on for as long as it finds points to evaluate.
        is_stuck = tolerances.is_stuck(
            box.n_request, self.last_evaluation if self._tol == 0 else self.milestone_request
        )
        if self.searches:  # A problem that is still refining has not stalled, unless it is optimal already.
            is_stuck = is_stuck & ~(self.searches.quasi_newton.refining & ~self.searches.is_optimal)
        is_done = self.searches is not None and self.searches.is_optimal & self._stops_at_optimum()
        self.unbounded, has_reached = self._seems_unbounded(), self.recurrence.best_value <= self._target
        box.running = box.running & ~(has_reached | self.unbounded | is_done | is_stuck)
        if not box.running.any():
            is_proven = self.is_proven & box.convex
            if has_reached.any() and (has_reached | is_proven).all():
                self.stop = Status.TARGET.value
            else:
                self.stop = (Status.CONVERGED if is_proven.all() else Status.STALLED).value
