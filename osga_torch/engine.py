"""Runs OSGA on one problem in a box, with fused kernels and with its decisions made in plain Python."""

import math
from typing import Any

import torch
from torch import Tensor

from osga_torch import tolerances
from osga_torch.black_box import BlackBox, Function
from osga_torch.convexity import look_into_breach, withdraw_claims
from osga_torch.run import VANISHING, Run
from osga_torch.searches import Portfolio
from osga_torch.space import Space
from osga_torch.status import Status, bad_start, explanation


class Engine(Run):
    """Alternates the recurrence with the searches, and keeps the lower bound and the status."""

    saved = (
        *("recurrence", "black_box", "searches", "n_iter", "next_restart", "proven", "stop"),
        *("milestone_value", "milestone_request", "last_evaluation", "unbounded"),
    )
    black_box: BlackBox

    def __init__(
        self, space: Space, start: Tensor, size: int, options: dict[str, Any], max_eval: float = math.inf
    ) -> None:
        """`size` counts the coordinates on all processes."""
        super().__init__(space, space.box.clip_(start), options)
        self.black_box = BlackBox(space, self.recurrence, max_eval)
        history_size = options.get("history_size")
        self.searches = None if history_size == 0 else Portfolio(self.black_box, history_size, size)
        self.last_evaluation = 0  # The number of requests after the last step that called the function.
        self.unbounded = False

    @property
    def started(self) -> bool:
        return math.isfinite(self.black_box.start_value)

    @property
    def success(self) -> bool:
        is_optimal = self.searches is not None and self.searches.is_optimal and self.black_box.convex
        return self.status == Status.CONVERGED or is_optimal

    def message(self, status: Status) -> str:
        is_stationary = self.searches is not None and self.searches.is_stationary and self.black_box.convex
        return explanation(status, self.success, self.unbounded, is_stationary)

    def start(self, function: Function) -> None:
        box = self.black_box
        box.function = function
        if not self.recurrence.restart(box):
            value = next(iter(box.values.values()))
            box.values, box.best_key = {}, None
            raise bad_start(value)
        box.start_value = self.milestone_value = self.recurrence.best_value
        self.assess()

    def step(self, function: Function) -> None:
        recurrence, box = self.recurrence, self.black_box
        box.function = function
        evaluations_before = box.n_eval
        if recurrence.exhausted or (self.searches and self.n_iter >= self.next_restart):
            self._recentre()
        if not recurrence.exhausted:
            recurrence.step(box)
        if self.searches:
            self.searches.run(self._target)
            self._try_zeros()
        look_into_breach(box)
        self.n_iter += 1
        if box.n_eval > evaluations_before:
            self.last_evaluation = box.n_request
        self.assess()

    def _try_zeros(self) -> None:
        """Try the limit itself where f and x both tend to 0, because no rounding would ever end that descent."""
        recurrence, box = self.recurrence, self.black_box
        if not 0 <= recurrence.best_value < VANISHING * box.start_value:
            return
        best, space = recurrence.best, box.space
        is_small = best.square() < VANISHING * space.dot(best, best)
        for point in (torch.zeros_like(best), best.masked_fill(is_small, 0)):
            cut = box.try_point(space.box.clip_(point), slope := torch.empty_like(best))
            if cut.support == 0 and not space.dot(slope, slope):  # f itself may have underflowed to 0 already.
                box.break_tie(point, slope, cut.value)

    def recheck(self, function: Function) -> None:
        box, recurrence = self.black_box, self.recurrence
        if tolerances.has_changed(recurrence.best_value, function.evaluate(recurrence.best), box.precision):
            withdraw_claims(box)
        if not box.convex and self.status == Status.CONVERGED:
            self.stop = Status.STALLED.value

    def assess(self) -> None:
        box, recurrence, value = self.black_box, self.recurrence, self.recurrence.best_value
        tangents = [recurrence.tangent_bound(recurrence.best, value, box.best_gradient, box.precision)]
        if self.searches and math.isfinite((search := self.searches.quasi_newton).value):
            tangents.append(recurrence.tangent_bound(search.x, search.value, search.g, box.precision))
        is_proven = self._closes_gap(*tangents) and box.breach is None
        self._record_progress(box.n_request)
        # With tol=0 the run goes on for as long as it finds new points to evaluate.
        is_stuck = tolerances.is_stuck(
            box.n_request, self.last_evaluation if self._tol == 0 else self.milestone_request
        )
        is_stuck = is_stuck and not (self.searches and self.searches.quasi_newton.refining)  # Refining ends by itself.
        is_done = self.searches is not None and self.searches.is_optimal and self._stops_at_optimum()
        self.unbounded = value < 0 and self._seems_unbounded()
        if value <= self._target:
            self.stop = Status.TARGET.value
        elif is_proven:
            self.stop = Status.CONVERGED.value
        elif is_done or is_stuck or self.unbounded:
            self.stop = Status.STALLED.value
