"""Projected L-BFGS with a weak Wolfe line search, which also makes headway across kinks.

Gradients stay informative long after differences of values are lost in rounding, so the last steps go by them alone.
"""

import math

import torch

from osga_torch.black_box import BlackBox
from osga_torch.searches import line_search
from osga_torch.searches.curvature import Curvature, Secant, default_history
from osga_torch.searches.line_search import CLEAR_OF_ROUNDING, FLATTER, MOST_TRIALS, SMOOTH
from osga_torch.searches.stationarity import NEARBY, is_news, is_refined
from osga_torch.state import Stateful

_FAST_FALL, _FAST_STEPS = 1e-3, 10  # Gains are falling fast if they shrink by this factor in so many steps.
_LONGEST_FIRST_STEP = 10  # This is in units of the norm of x, or of the recurrence's radius if that is larger.
_OUTGROWN = 1e10  # Unless f is smooth, curvature from where steps gained this many times more is forgotten.
_SHORTEST_WINDOW, _LONGEST_WINDOW, _STEPS_PER_WINDOW_STEP = 2, 20, 10  # How many recent gains must be negligible.


class QuasiNewton(Stateful):
    """A quasi-Newton search that makes one evaluation at a time, so that a line search can pause between steps."""

    saved = (
        *("curvature", "x", "g", "value", "direction", "t", "low", "high", "trials", "reach", "roughness"),
        *("gains", "promise", "largest_gain", "refining", "least_promise", "least_promise_at"),
        *("worst_condition", "worst_condition_at"),
    )

    def __init__(self, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence, self._black_box, self._space = black_box.recurrence, black_box, black_box.space
        self.curvature = Curvature(self._space, self._recurrence.best, history_size or default_history(size))
        self.x, self.g, self.direction = (torch.zeros_like(self._recurrence.best) for _ in range(3))
        self._trial, self._trial_g = torch.empty_like(self.x), torch.empty_like(self.x)
        self.value = math.inf
        self.t, self.low, self.high, self.trials = 1.0, 0.0, math.inf, 0  # The step length, within its bracket.
        self.reach = 1.0  # Until some curvature is known, the first trial aims this share of |f| lower.
        self.roughness = 0.0  # How far recent steps were from quadratic: 0 if f is, up to ½ across a kink.
        self.gains: list[float] = []  # The decreases that the last steps made.
        self.promise = math.inf  # The decrease that the model saw in the last direction.
        self.largest_gain = 0.0  # The largest decrease since the curvature was last forgotten.
        self.gained = 0.0  # The decrease since the portfolio last cleared this.
        self.looks_done = False  # Whether the last `advance` found nothing left but rounding.
        self.refining = False  # Whether the search goes on past negligible gains, to expose nearly flat directions.
        self.least_promise, self.least_promise_at = math.inf, 0  # The record while refining, and its request count.
        self.worst_condition, self.worst_condition_at = 1.0, 0.0  # The largest estimate, and the value at the time.
        black_box.looks_smooth = lambda: self.roughness < SMOOTH

    def condition(self, measured: float = 1.0) -> float:
        """Return the largest condition number that steps near the present point have shown, including `measured`."""
        nearby = NEARBY * abs(self.value)
        condition = max(self.curvature.condition(nearby), measured)
        if condition > self.worst_condition or self.worst_condition_at - self.value > nearby:
            self.worst_condition, self.worst_condition_at = condition, self.value
        return self.worst_condition

    def is_refined(self) -> bool:
        """Return whether the gradient has become as small as refining can make it."""
        box = self._black_box
        if is_news(self.promise, self.least_promise):
            self.least_promise, self.least_promise_at = self.promise, box.n_request
        waited = box.n_request - self.least_promise_at
        return is_refined(self.promise, self.value, box.start_value, box.precision, waited, box.n_request)

    def move_to_best(self) -> None:
        """Continue from the best point, if it is better by more than rounding."""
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
        is_rough = self.roughness > SMOOTH and not self.refining
        if is_rough and self.gains and self.largest_gain > _OUTGROWN * max(self.gains[-3:]):
            self.condition()  # The estimate outlasts the pairs.
            self.curvature.count, self.largest_gain, self.reach = 0, 0.0, 1.0
        if self.curvature.count == 0 and 0 < (square := self._space.dot(self.g, self.g)) < math.inf:
            # Near a minimum, a step that aims at a decrease of |f| would be absurdly long.
            size = math.sqrt(max(self._space.dot(self.x, self.x), 2 * self._recurrence.q0))
            scale = min((abs(self.value) or 1) / square, _LONGEST_FIRST_STEP * size / math.sqrt(square))
            limits = torch.finfo(self.x.dtype)
            self.curvature.diagonal.fill_(min(max(self.reach * scale, limits.tiny), limits.max))
        resolution = self._black_box.function.spacing if self.refining else self._black_box.resolution
        slope, self.promise = self.curvature.aim(self.x, self.g, resolution, self.direction)
        self.looks_done = self.is_refined() if self.refining else self.promise == 0 or self._gains_are_negligible()
        return -math.inf < slope < 0

    def _gains_are_negligible(self) -> bool:
        """Return whether the next step and the last few together gain too little to matter.

        Slow progress comes in fits, so more steps count as the run goes on. Only the last one counts while the gains
        of a smooth f are falling fast.
        """
        gains = self.gains
        if not gains or self.promise + gains[-1] > (negligible := self._black_box.negligible):
            return False
        window = min(_SHORTEST_WINDOW + self.curvature.count // _STEPS_PER_WINDOW_STEP, _LONGEST_WINDOW)
        recent = gains[-_FAST_STEPS - 1 :]
        if self.roughness < SMOOTH and len(recent) > _FAST_STEPS and gains[-1] < _FAST_FALL * recent[0]:
            return self.promise < gains[-1]
        return len(gains) >= window and self.promise + sum(gains[-window:]) <= negligible

    def advance(self) -> bool:
        """Make one evaluation. Return False if there is nowhere to go."""
        self.looks_done = False
        if self.trials == 0 and not self._aim():
            self.looks_done = True
            return False
        x, g, box = self._trial, self._trial_g, self._black_box
        self.curvature.kernels.advance(x, self.x, self.t, self.direction, self._space.box)
        value, support = box.cut(x, g)
        self._recurrence.offer(x, value)
        self.trials += 1
        usable = not math.isnan(support)
        secant = self.curvature.measure(self.x, self.g, x, g if usable else self.g)
        if secant.along_step == 0:  # The step was too short to change x.
            self._lengthen()
        elif usable:
            self._accept_or_retry(value, secant)
        else:
            self._shorten(0.25)
        if self.trials < MOST_TRIALS:
            return True
        # The search failed; what it saw of the curvature shortens the next direction.
        self.trials, self.reach = 0, self.reach * 1e-3
        self.looks_done = self.promise <= CLEAR_OF_ROUNDING * box.rounding or not usable
        if usable:
            self.curvature.learn(self.x, self.g, x, g, secant)
        self.move_to_best()
        return usable

    def _accept_or_retry(self, value: float, secant: Secant) -> None:
        """Take the trial point if it meets the weak Wolfe conditions, and otherwise choose the next step length."""
        slope, curvature, box = secant.slope, secant.curvature, self._black_box
        end_slope = slope + curvature
        went_down, bend, self.roughness = line_search.review(
            slope, curvature, value - self.value, box.rounding, box.convex, self.roughness
        )
        plunges = line_search.plunges(end_slope, self.value, value, self.roughness)
        if not went_down:
            self._shorten(line_search.shortening(slope, curvature, bend))
        elif (end_slope < FLATTER * slope or plunges) and self.trials < MOST_TRIALS:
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
