"""The searches that run beside the recurrence, for one problem in a box.

OSGA may adopt any better point that they find, and keeps its guarantee.
"""

import math

import torch

from osga_torch.black_box import BlackBox
from osga_torch.searches import schedule, stationarity
from osga_torch.searches.line_search import SMOOTH
from osga_torch.searches.momentum import Momentum
from osga_torch.searches.quasi_newton import QuasiNewton
from osga_torch.state import Stateful

# On a small problem the recurrence's own work is felt, so a burst there is longer for as long as f looks smooth.
_SMALL_PROBLEM, _LONGEST_BURST = 1000, 60


class Portfolio(Stateful):
    """Gives each burst of evaluations to the search that has been paying, and tests the result for optimality."""

    saved = ("quasi_newton", "momentum", "payoffs", "idle", "optimal_value", "next_test", "stationary_value")

    def __init__(self, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence, self._black_box, self._size = black_box.recurrence, black_box, size
        self.quasi_newton = QuasiNewton(black_box, history_size, size)
        self.momentum = Momentum(black_box, size)
        # The recent gain of each search in a burst, and the number of bursts since it last ran.
        self.payoffs, self.idle = [math.inf, math.inf], [0, 0]
        self.stationary_value = math.inf  # The value at a point that passed the nudge test.
        self.optimal_value = math.inf  # The value at such a point where no flat direction can hide a large gain.
        self.next_test = 0  # The number of requests before which there is no further test.

    @property
    def is_optimal(self) -> bool:
        return self.optimal_value - self._recurrence.best_value <= self._black_box.optimal_within

    @property
    def is_stationary(self) -> bool:
        return self.stationary_value - self._recurrence.best_value <= self._black_box.optimal_within

    def _test_optimality(self) -> bool:
        """Return whether the quasi-Newton search's point has just been found optimal. If not, prepare to go on."""
        search, box = self.quasi_newton, self._black_box
        was_refining, search.refining = search.refining, False
        if self.is_optimal or box.n_request < self.next_test:
            return False
        if not self.is_stationary:
            was_refining = False
            failed = stationarity.unsettled(
                box, search.x, search.value, search.g, search.curvature.diagonal, self._size
            )
            if failed is not None:
                search.curvature.loosen(failed, stationarity.LOOSENING)
                search.gains, search.trials = [], 0
                self.next_test = schedule.next_test(box.n_request, search.roughness < SMOOTH)
                return False
            self.stationary_value = search.value
        if self._rules_out_flat_directions(was_refining):
            self.optimal_value = search.value
        elif not search.refining:
            self.next_test = schedule.next_test(box.n_request, False)
        return self.is_optimal

    def _rules_out_flat_directions(self, was_refining: bool) -> bool:
        """Return whether no nearly flat direction can hide a large gain. Start refining if that would tell."""
        search, box, space = self.quasi_newton, self._black_box, self._black_box.space
        far = stationarity.far_gain(search.value, box.start_value, box.optimal_within)
        if -space.lowest_slope(search.x, search.g) <= far:
            return True
        if was_refining:
            return stationarity.is_resolvable(search.condition(self._condition_along_x()), box.precision)
        room = (search.x - space.box.lower).minimum(space.box.upper - search.x)
        (gain_both_ways,) = space.reduce([room.mul_(search.g.abs()).nansum().item()])
        is_warm = stationarity.is_warm_start(search.value, box.start_value)
        if not stationarity.needs_refining(gain_both_ways, far, search.condition(), is_warm):
            return True
        search.refining, search.least_promise, search.least_promise_at = True, math.inf, box.n_request
        return False

    def _condition_along_x(self) -> float:
        """Return the condition number that a step along x shows. It is huge if x has grown along a flat direction."""
        search, box = self.quasi_newton, self._black_box
        nearer, gradient = box.space.box.clip_(stationarity.TOWARDS_ORIGIN * search.x), torch.empty_like(search.g)
        if math.isnan(box.try_point(nearer, gradient).support):
            return 1.0
        return stationarity.condition_of_step(*search.curvature.measure(search.x, search.g, nearer, gradient)[1:])

    def _choose(self) -> int:
        """Return 0 for the quasi-Newton search, or 1 for the momentum search."""
        search = self.quasi_newton
        search.refining = search.refining and self.is_stationary
        if search.refining:
            return 0
        return int(schedule.prefers_momentum(search.roughness < SMOOTH, self.payoffs, self.idle))

    def run(self, target: float) -> None:
        """Run one burst. It ends early at the target value, or at a point that is found optimal."""
        chosen, recurrence, quasi_newton = self._choose(), self._recurrence, self.quasi_newton
        search: QuasiNewton | Momentum = self.momentum if chosen else quasi_newton
        payoff = self.payoffs[chosen]
        if chosen == 0 or not schedule.can_catch_up(search.value - recurrence.best_value, payoff):
            search.move_to_best()
        before, quasi_newton.gained = search.value, 0.0
        for trial in range(_LONGEST_BURST if chosen == 0 and self._size <= _SMALL_PROBLEM else schedule.BURST):
            if recurrence.best_value <= target or (trial >= schedule.BURST and quasi_newton.roughness >= SMOOTH):
                break
            goes_on = search.advance()
            if (chosen == 0 and quasi_newton.looks_done and self._test_optimality()) or not goes_on:
                break
        gain = quasi_newton.gained if chosen == 0 else before - search.value if math.isfinite(before) else 0.0
        outdated = chosen == 0 and (self.idle[0] > 0 or quasi_newton.roughness < SMOOTH)
        self.payoffs[chosen] = schedule.next_payoff(payoff, gain, outdated)
        self.idle[chosen], self.idle[1 - chosen] = 0, self.idle[1 - chosen] + 1
