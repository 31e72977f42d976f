"""The user's function as the recurrence and the searches see it, for one problem in a box.

It counts the evaluations, remembers their values, measures their rounding noise and watches for signs that the
function is not convex.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from osga_torch.elementwise import Number
from osga_torch.recurrence import Cut, Recurrence
from osga_torch.space import Space
from osga_torch.state import Stateful
from osga_torch.tolerances import (
    BREACH_ULPS,
    FINEST_RESOLUTION,
    NOISE_DOMINATES,
    NOISE_OUTLIVED,
    ROUNDING_ULPS,
    negligible_gain,
)

_REMEMBERED_POINTS = 4096


class Function(Protocol):
    """An objective of a flat vector, or of a matrix with one such row for each problem of a batch."""

    precision: float  # The machine epsilon of its values, as far as their types tell.
    spacing: float  # The machine epsilon of its argument.

    def snap(self, x: Tensor) -> None:
        """Round x, in place, to the point that would really be evaluated."""

    def evaluate(self, x: Tensor) -> Number:
        """Return the value at x."""

    def gradient(self, out: Tensor) -> None:
        """Write a subgradient at the point last evaluated to `out`."""


class Breach(NamedTuple):
    """A breach of convexity: two points, of which one lies below the other's tangent by `excess`."""

    x: Tensor
    other: Tensor
    other_value: float
    slopes: tuple[float, float]  # The slopes along x − other, at the other point and at x.
    excess: float


class BudgetSpent(Exception):
    """Raised when one more evaluation would exceed `max_eval`."""


class BlackBox(Stateful):
    """An oracle that evaluates no point twice. It keeps the subgradient at the best point, and values elsewhere."""

    saved = (
        *("n_eval", "n_request", "values", "best_key", "best_gradient", "start_value", "convex", "precision"),
        *("noise", "noise_at", "excused"),
    )
    function: Function

    def __init__(self, space: Space, recurrence: Recurrence, max_eval: float) -> None:
        self.space, self.recurrence, self._max_eval = space, recurrence, max_eval
        self.n_eval = self.n_request = 0  # Requests include the points that were answered from memory.
        self.values: dict[float, float] = {}  # The keys are checksums of the points, oldest first.
        self.best_key: float | None = None
        self.best_gradient = torch.zeros_like(recurrence.best)
        self.start_value, self.convex, self.precision = math.nan, True, 0.0
        self.noise, self.noise_at = 0.0, 0.0  # The largest breach seen near the best point, and the best value then.
        self.excused = 0.0  # The largest breach that was looked into, and put down to rounding.
        self.breach: Breach | None = None  # The worst breach that is still to be looked into.
        self._last_key: float | None = None
        self.looks_smooth: Callable[[], bool] = lambda: False  # The quasi-Newton search replaces this.

    @property
    def rounding(self) -> float:
        """The error that values near the best one may have."""
        return ROUNDING_ULPS * self.precision * abs(self.recurrence.best_value) + self.noise

    @property
    def negligible(self) -> float:
        """The decrease in f that is too small to be worth a step."""
        return negligible_gain(self.recurrence.best_value, self.start_value, self.precision, self.looks_smooth())

    @property
    def optimal_within(self) -> float:
        """The decrease in f that does not contradict an earlier finding of optimality."""
        return 4 * (self.rounding + self.negligible)

    @property
    def resolution(self) -> float:
        """The relative change in a coordinate below which it is lost in rounding, or of no interest."""
        return max(self.function.spacing, FINEST_RESOLUTION)

    def value(self, x: Tensor) -> float:
        key, value, fresh = self._look_up(x)
        if fresh and self._improves(value):
            self.function.gradient(self.best_gradient)
            self.best_key = key
        self._remember(key, value)
        return value

    def cut(self, x: Tensor, slope_out: Tensor) -> Cut:
        """Return the cut at x. Its support is NaN if f or its gradient is not finite, or if x was seen before."""
        key, value, fresh = self._look_up(x)
        usable = math.isfinite(value) and (fresh or key == self.best_key)
        if usable and fresh:
            self.function.gradient(slope_out)
            usable = self._check_against_best(x, slope_out, value)
            if self._improves(value):
                self.best_key = key
                self.best_gradient.copy_(slope_out)
        elif usable:
            slope_out.copy_(self.best_gradient)
        self._remember(key, value)
        return Cut(value, value if usable else math.nan)

    def try_point(self, x: Tensor, slope_out: Tensor) -> Cut:
        """Return the cut at x, and make x the best point if it is better."""
        cut = self.cut(x, slope_out)
        self.recurrence.offer(x, cut.value)
        return cut

    def break_tie(self, x: Tensor, g: Tensor, value: float) -> None:
        """Make x, the point last evaluated, the best point if it has the same value, since its gradient is smaller."""
        if value == self.recurrence.best_value and self._last_key != self.best_key:
            self.recurrence.best.copy_(x)
            self.best_gradient.copy_(g)
            self.best_key = self._last_key

    def evaluate(self, x: Tensor) -> float:
        """Call the function, even at a point that is remembered."""
        if self.n_eval >= self._max_eval:
            raise BudgetSpent
        self.n_eval += 1
        value = self.function.evaluate(x)
        self.precision = max(self.precision, self.function.precision)
        return value

    def _improves(self, value: float) -> bool:
        return -math.inf < value < self.recurrence.best_value

    def _look_up(self, x: Tensor) -> tuple[float, float, bool]:
        """Return the checksum of x, its value, and whether the function had to be called."""
        self.function.snap(x)
        key = self._last_key = self.space.checksum(x)
        self.n_request += 1
        if key == self.best_key:
            return key, self.recurrence.best_value, False
        if key in self.values:
            return key, self.values[key], False
        return key, self.evaluate(x), True

    def _remember(self, key: float, value: float) -> None:
        self.values[key] = value
        if len(self.values) > _REMEMBERED_POINTS:
            del self.values[next(iter(self.values))]

    def _check_against_best(self, x: Tensor, g: Tensor, value: float) -> bool:
        """Record a breach if x or the best point lies below the other's tangent. Return whether g is finite."""
        recurrence = self.recurrence
        slope, best_slope, magnitude = self.space.chord(x, g, recurrence.best, self.best_gradient)
        if self.best_key is None or not math.isfinite(slope):
            return math.isfinite(slope)
        rise = value - recurrence.best_value
        excess = max(rise - slope, best_slope - rise)
        if self.noise_at - recurrence.best_value > NOISE_OUTLIVED * self.noise:
            self.noise = self.excused = 0.0
        if abs(rise) < NOISE_DOMINATES * excess and excess > self.noise:
            self.noise, self.noise_at = excess, recurrence.best_value
        worst = max(4 * self.excused, 0.0 if self.breach is None else self.breach.excess)
        if self.convex and excess > max(worst, self.allowance(abs(value) + magnitude)):
            self.breach = Breach(x.clone(), recurrence.best.clone(), recurrence.best_value, (best_slope, slope), excess)
        return True

    def allowance(self, magnitude: float = 0.0) -> float:
        """Return the error that rounding can cause in comparing the best value with numbers of that magnitude."""
        return BREACH_ULPS * self.precision * (magnitude + abs(self.recurrence.best_value))
