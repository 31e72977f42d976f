"""Searches that run beside the recurrence. OSGA may take any better point that they find and keep its guarantee."""

import math

from osga_torch.black_box import BlackBox
from osga_torch.recurrence import Recurrence
from osga_torch.searches.momentum import Momentum
from osga_torch.searches.quasi_newton import SMOOTH, QuasiNewton
from osga_torch.searches.stationarity import unsettled
from osga_torch.state import Stateful

_BURST = 20
_RETRY_AFTER = 8  # Bursts.
# Gains of the momentum search come in fits as its steps shorten, so they are averaged and count for more.
_MOMENTUM_CREDIT = 4
_LOOSENING = 100.0
_FAR_BEHIND = 100  # Bursts that it would need to catch up.


class Portfolio(Stateful):
    """Gives each burst of evaluations to the search that has been paying.

    While f looks smooth and quasi-Newton steps gain, nothing else is worth an evaluation. Otherwise the larger
    recent gain wins, and a search that has been idle for long is tried again.
    """

    saved = ("quasi_newton", "momentum", "payoffs", "idle", "optimal_value", "next_test")

    def __init__(self, recurrence: Recurrence, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence, self._black_box, self._size = recurrence, black_box, size
        self.quasi_newton = QuasiNewton(recurrence, black_box, history_size, size)
        self.momentum = Momentum(recurrence, black_box, size)
        self.payoffs, self.idle = [math.inf, math.inf], [0, 0]
        self.optimal_value = math.inf  # f at a point that was found to be first-order optimal.
        self.next_test = 0  # Not before this many requests.

    @property
    def is_optimal(self) -> bool:
        return self.optimal_value - self._recurrence.best_value <= self._black_box.optimal_within

    def _test_optimality(self) -> bool:
        search, box = self.quasi_newton, self._black_box
        if self.is_optimal or box.n_request < self.next_test:
            return False
        stiff = unsettled(
            self._recurrence.space, box, search.x, search.value, search.g, search.curvature.diagonal, self._size
        )
        if stiff is None:
            self.optimal_value = search.value
            return self.is_optimal
        search.curvature.loosen(stiff, _LOOSENING)
        search.gains, search.trials = [], 0
        self.next_test = box.n_request + (0 if search.roughness < SMOOTH else box.n_request // 8) + 3
        return False

    def _choose(self) -> int:
        if self.quasi_newton.roughness < SMOOTH and self.payoffs[0] > 0:
            return 0
        if max(self.idle) >= _RETRY_AFTER:
            return self.idle.index(max(self.idle))
        return int(_MOMENTUM_CREDIT * self.payoffs[1] >= self.payoffs[0])

    def run(self, target: float) -> None:
        chosen, recurrence = self._choose(), self._recurrence
        search: QuasiNewton | Momentum = self.momentum if chosen else self.quasi_newton
        payoff = self.payoffs[chosen]
        # The momentum search needs time on its own path before it leads.
        if chosen == 0 or not search.value - recurrence.best_value < _FAR_BEHIND * payoff:
            search.move_to_best()
        before, self.quasi_newton.gained = search.value, 0.0
        for _ in range(_BURST):
            if recurrence.best_value <= target:
                break
            goes_on = search.advance()
            if (chosen == 0 and self.quasi_newton.looks_done and self._test_optimality()) or not goes_on:
                break
        gain = self.quasi_newton.gained if chosen == 0 else before - search.value if math.isfinite(before) else 0.0
        outdated = chosen == 0 and (self.idle[0] or self.quasi_newton.roughness < SMOOTH)
        self.payoffs[chosen] = gain if outdated or payoff == math.inf else (gain + payoff) / 2
        self.idle[chosen], self.idle[1 - chosen] = 0, self.idle[1 - chosen] + 1
