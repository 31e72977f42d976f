"""Shares each burst of evaluations between the two searches, for each problem of a batch."""

import math

import torch
from torch import Tensor

from osga_torch.batched import stationarity as tests
from osga_torch.batched.black_box import BatchedBlackBox
from osga_torch.batched.momentum import BatchedMomentum
from osga_torch.batched.quasi_newton import BatchedQuasiNewton
from osga_torch.searches import schedule, stationarity
from osga_torch.searches.line_search import SMOOTH
from osga_torch.state import Stateful


class BatchedPortfolio(Stateful):
    """Gives each problem's burst to the search that has been paying there, and tests the results for optimality."""

    saved = ("quasi_newton", "momentum", "payoffs", "idle", "stationary_value", "optimal_value", "next_test")

    def __init__(self, black_box: BatchedBlackBox, history_size: int | None) -> None:
        self._black_box, self._recurrence, number = black_box, black_box.recurrence, black_box.space.number
        self.quasi_newton, self.momentum = BatchedQuasiNewton(black_box, history_size), BatchedMomentum(black_box)
        # The recent gain of each search in a burst, and the number of bursts since it last ran.
        self.payoffs, self.idle = [number(math.inf)] * 2, [number(0)] * 2
        self.stationary_value = number(math.inf)  # The value at a point that passed the nudge test.
        self.optimal_value = number(math.inf)  # The value at such a point where no flat direction can hide a gain.
        self.next_test = number(0)  # The number of requests before which there is no further test.

    def _optimal_within(self) -> Tensor:
        """Return the decrease in f that does not contradict an earlier finding of optimality."""
        return 4 * (self._black_box.rounding + self._black_box.negligible(self.quasi_newton.roughness < SMOOTH))

    @property
    def is_optimal(self) -> Tensor:
        return self.optimal_value - self._recurrence.best_value <= self._optimal_within()

    @property
    def is_stationary(self) -> Tensor:
        return self.stationary_value - self._recurrence.best_value <= self._optimal_within()

    def run(self, target: float) -> None:
        """Run one burst. It ends early once every problem has reached the target value or looks done."""
        box, newton, momentum = self._black_box, self.quasi_newton, self.momentum
        # A problem that is optimal and still running waits for a proof, which needs a smaller gradient.
        newton.refining = (newton.refining & self.is_stationary) | self.is_optimal
        prefers_momentum = schedule.prefers_momentum(newton.roughness < SMOOTH, self.payoffs, self.idle)
        by_momentum = box.running & prefers_momentum & ~newton.refining
        by_newton, has_momentum = box.running & ~by_momentum, bool(by_momentum.any())
        newton.move_to_best(by_newton)
        if has_momentum:
            behind = momentum.value - self._recurrence.best_value
            momentum.move_to_best(by_momentum & ~schedule.can_catch_up(behind, self.payoffs[1]))
        before, g = momentum.value, torch.empty_like(newton.g)
        newton.gained, newton.looks_done = torch.zeros_like(newton.gained), torch.zeros_like(by_newton)
        for age in range(schedule.BURST):
            is_above_target = self._recurrence.best_value > target
            x = newton.propose(by_newton & is_above_target & ~newton.looks_done)
            searching, stepping = by_newton & is_above_target & ~newton.looks_done, by_momentum & is_above_target
            if not (searching | stepping).any():
                break
            x = momentum.propose(age).where(by_momentum, x) if has_momentum else x
            cut = box.try_point(x, g, searching | stepping)
            if searching.any():
                newton.observe(searching, x, g, cut)
            if has_momentum:
                momentum.observe(stepping, age, g, cut)

        is_outdated = (self.idle[0] > 0) | (newton.roughness < SMOOTH)
        payoffs = (
            schedule.next_payoff(self.payoffs[0], newton.gained, is_outdated),
            schedule.next_payoff(self.payoffs[1], (before - momentum.value).nan_to_num(0.0, 0.0), False),
        )
        for index, ran in enumerate((by_newton, by_momentum)):
            self.payoffs[index] = payoffs[index].where(ran, self.payoffs[index])
            self.idle[index] = (self.idle[index] + 1) * ~ran

    def test_optimality(self) -> None:
        """Test the running problems whose quasi-Newton search looks done, and prepare those that fail to go on."""
        box, search = self._black_box, self.quasi_newton
        was_refining, search.refining = search.refining & search.looks_done, search.refining & ~search.looks_done
        due = box.running & search.looks_done & ~self.is_optimal & (box.n_request >= self.next_test)
        if (untested := due & ~self.is_stationary).any():
            failed = tests.unsettled(box, search, untested)
            has_failed = failed.any(1, keepdim=True)
            search.hessian.stretch(torch.ones_like(search.x).masked_fill_(failed, stationarity.LOOSENING))
            search.quiet, search.trials = search.quiet * ~has_failed, search.trials * ~has_failed
            later = schedule.next_test(box.n_request, search.roughness < SMOOTH).to(self.next_test)
            self.next_test = later.where(has_failed, self.next_test)
            self.stationary_value = search.value.where(untested & ~has_failed, self.stationary_value)
        if (due := due & self.is_stationary).any():
            is_optimal = self._rules_out_flat_directions(due, was_refining & ~untested)
            self.optimal_value = search.value.where(is_optimal, self.optimal_value)

    def _rules_out_flat_directions(self, mask: Tensor, was_refining: Tensor) -> Tensor:
        """Return where no nearly flat direction can hide a large gain. Start refining where that would tell."""
        box, search = self._black_box, self.quasi_newton
        far = stationarity.far_gain(search.value, box.start_value, self._optimal_within())
        gain, gain_both_ways = tests.possible_gains(box, search)
        is_open = mask & (gain > far)
        condition, is_warm = tests.condition(search), stationarity.is_warm_start(search.value, box.start_value)
        if (is_refined := is_open & was_refining).any():
            condition = condition.maximum(tests.condition_along_x(box, search, is_refined))
        refines = is_open & ~was_refining & stationarity.needs_refining(gain_both_ways, far, condition, is_warm)
        search.refining = search.refining | refines
        search.least_promise = search.least_promise.masked_fill(refines, math.inf)
        search.least_promise_at = search.steps.where(refines, search.least_promise_at)
        return mask & ~refines & (~is_open | stationarity.is_resolvable(condition, box.precision))
