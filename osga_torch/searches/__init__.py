"""Searches that run beside the recurrence. OSGA may take any better point that they find and keep its guarantee."""

import math

from osga_torch.black_box import BlackBox
from osga_torch.recurrence import Recurrence
from osga_torch.searches.momentum import Momentum
from osga_torch.searches.quasi_newton import QuasiNewton
from osga_torch.state import Stateful

_BURST = 20
_SMOOTH = 0.03  # The roughness below which f counts as smooth.
_RETRY_AFTER = 8  # Bursts.
# Gains of the momentum search come in fits as its steps shorten, so they are averaged and count for more.
_MOMENTUM_CREDIT = 4
_FAR_BEHIND = 100  # Bursts that it would need to catch up.


class Portfolio(Stateful):
    """Gives each burst of evaluations to the search that has been paying.

    While f looks smooth and quasi-Newton steps gain, nothing else is worth an evaluation. Otherwise the larger
    recent gain wins, and a search that has been idle for long is tried again.
    """

    saved = ("quasi_newton", "momentum", "payoffs", "idle")

    def __init__(self, recurrence: Recurrence, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence = recurrence
        self.quasi_newton = QuasiNewton(recurrence, black_box, history_size, size)
        self.momentum = Momentum(recurrence, black_box, size)
        self.payoffs, self.idle = [math.inf, math.inf], [0, 0]

    def _choose(self) -> int:
        if self.quasi_newton.roughness < _SMOOTH and self.payoffs[0] > 0:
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
        before = search.value
        for _ in range(_BURST):
            if recurrence.best_value <= target or not search.advance():
                break
        gain = before - search.value if math.isfinite(before) else 0.0
        outdated = chosen == 0 and (self.idle[0] or self.quasi_newton.roughness < _SMOOTH)
        self.payoffs[chosen] = gain if outdated or payoff == math.inf else (gain + payoff) / 2
        self.idle[chosen], self.idle[1 - chosen] = 0, self.idle[1 - chosen] + 1
