"""Projected L-BFGS with a weak Wolfe line search, which also makes headway across kinks.

Gradients stay informative long after differences of values are lost in rounding, so the last steps go by them alone.
"""

import math

import torch

from osga_torch.black_box import BlackBox
from osga_torch.recurrence import Recurrence
from osga_torch.searches.curvature import Curvature, Secant, default_history
from osga_torch.state import Stateful

_SUFFICIENT_DECREASE, _FLATTER = 1e-4, 0.9
_MOST_OVERSHOOT = 0.8  # Of the first slope: on a parabola, a step that ends less steeply than this has gone down.
_MOST_TRIALS = 12
_PLUNGE = 0.6
_CLEAR_OF_ROUNDING = 30
SMOOTH = 0.03  # The roughness below which f counts as quadratic.
_OUTGROWN = 1e10  # Unless it is, curvature from where steps gained this many times more is forgotten.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _STEPS_PER_WINDOW_STEP = 2, 20, 10


class QuasiNewton(Stateful):
    """Each `advance` makes one evaluation, so that a line search can pause between steps."""

    saved = (
        *("curvature", "x", "g", "value", "direction", "t", "low", "high", "trials", "reach", "roughness"),
        *("gains", "promise", "largest_gain"),
    )

    def __init__(self, recurrence: Recurrence, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence, self._black_box, self._space = recurrence, black_box, recurrence.space
        self.curvature = Curvature(self._space, recurrence.best, history_size or default_history(size))
        self.x, self.g, self.direction = (torch.zeros_like(recurrence.best) for _ in range(3))
        self._trial, self._trial_g = torch.empty_like(self.x), torch.empty_like(self.x)
        self.value = math.inf
        self.t, self.low, self.high, self.trials = 1.0, 0.0, math.inf, 0
        self.reach = 1.0  # Until some curvature is known, the first trial aims this share of |f| lower.
        self.roughness = 0.0  # How far recent steps were from quadratic: 0 if f is, up to ½ across a kink.
        self.gains: list[float] = []  # Of the last steps.
        self.promise = math.inf  # The decrease that the model saw in the last direction.
        self.largest_gain = 0.0  # Since the curvature was last forgotten.
        self.gained = 0.0  # Since the portfolio last cleared it.
        self.looks_done = False  # Whether the last `advance` found nothing left but rounding.
        black_box.looks_smooth = lambda: self.roughness < SMOOTH

    def move_to_best(self) -> None:
        best, gradient = self._recurrence.best, self._black_box.best_gradient
        behind = self.value - self._recurrence.best_value
        if behind > self._black_box.rounding and math.isfinite(self._space.dot(gradient, gradient)):
            if math.isfinite(self.value):
                self.curvature.learn(self.x, self.g, best, gradient)
            self.x.copy_(best)
            self.g.copy_(gradient)
            self.value, self.trials, self.gains = self._recurrence.best_value, 0, []

    def _aim(self) -> bool:
        """Set the direction, and return whether it goes down."""
        self.t, self.low, self.high = 1.0, 0.0, math.inf
        if self.roughness > SMOOTH and self.gains and self.largest_gain > _OUTGROWN * max(self.gains[-3:]):
            self.curvature.count, self.largest_gain, self.reach = 0, 0.0, 1.0
        if self.curvature.count == 0 and 0 < (square := self._space.dot(self.g, self.g)) < math.inf:
            limits = torch.finfo(self.x.dtype)
            self.curvature.diagonal.fill_(
                min(max(self.reach * (abs(self.value) or 1) / square, limits.tiny), limits.max)
            )
        slope, self.promise = self.curvature.aim(self.x, self.g, self._black_box.resolution, self.direction)
        window = min(_SHORTEST_WINDOW + self.curvature.count // _STEPS_PER_WINDOW_STEP, _LONGEST_WINDOW)
        recent = self.gains[-window:] if len(self.gains) >= window else [math.inf]
        negligible = self._black_box.negligible
        self.looks_done = self.promise + sum(recent) <= negligible or self.promise == 0
        return -math.inf < slope < 0

    def advance(self) -> bool:
        """Returns False when there is nowhere to go."""
        self.looks_done = False
        if self.trials == 0 and not self._aim():
            self.looks_done = True
            return False
        x, g, box = self._trial, self._trial_g, self._black_box
        self._space.box.clip_(torch.add(self.x, self.direction, alpha=self.t, out=x))
        value, support = box.cut(x, g)
        self._recurrence.offer(x, value)
        self.trials += 1
        usable = not math.isnan(support)
        secant = self.curvature.measure(self.x, self.g, x, g if usable else self.g)
        if secant.along_step == 0:  # Too short to change x.
            self._lengthen()
        elif usable:
            self._judge(value, secant)
        else:
            self._shorten(0.25)
        if self.trials < _MOST_TRIALS:
            return True
        # The search failed; what it saw of the curvature shortens the next direction.
        self.trials, self.reach = 0, self.reach * 1e-3
        self.looks_done = self.promise <= _CLEAR_OF_ROUNDING * box.rounding or not usable
        if usable:
            self.curvature.learn(self.x, self.g, x, g, secant)
        self.move_to_best()
        return usable

    def _judge(self, value: float, secant: Secant) -> None:
        slope, end_slope, rise = secant.slope, secant.slope + secant.curvature, value - self.value
        rounding = self._black_box.rounding
        is_clear = max(abs(slope), abs(end_slope)) > _CLEAR_OF_ROUNDING * rounding
        bend = rise - slope if is_clear else secant.curvature / 2
        if is_clear and secant.curvature > 0:
            self.roughness += (min(abs(bend / secant.curvature - 0.5), 0.5) - self.roughness) / 10
        if is_clear:
            went_down = rise <= _SUFFICIENT_DECREASE * slope or (end_slope < 0 and self._black_box.convex)
        else:
            went_down = end_slope <= _MOST_OVERSHOOT * -slope and rise <= 2 * rounding
        # On an exponential, each Newton step would only halve f, however far it has to fall.
        plunges = self.roughness > SMOOTH and end_slope < 0 < value < _PLUNGE * self.value
        if not went_down:
            lowest = -slope / (2 * bend) if bend > 0 else 0.25
            is_parabola = abs(2 * bend - secant.curvature) < 0.01 * secant.curvature
            self._shorten(min(max(lowest, 1e-12 if is_parabola else 0.05), 0.5))
        elif (end_slope < _FLATTER * slope or plunges) and self.trials < _MOST_TRIALS:
            self._lengthen()
        else:
            gain = max(-slope - bend, 0.0)
            self.gained, self.largest_gain = self.gained + gain, max(self.largest_gain, gain)
            self.gains = [*self.gains[-_LONGEST_WINDOW:], min(gain, self.promise * self.t)]
            self.curvature.learn(self.x, self.g, self._trial, self._trial_g, secant)
            self._black_box.break_tie(self._trial, self._trial_g, value)
            self.x, self._trial, self.g, self._trial_g = self._trial, self.x, self._trial_g, self.g
            self.value, self.trials = value, 0

    def _shorten(self, factor: float) -> None:
        self.high, self.t = self.t, (self.low + self.t) / 2 if self.low else self.t * factor

    def _lengthen(self) -> None:
        self.low, self.t = self.t, 4 * self.t if self.high == math.inf else (self.t + self.high) / 2
