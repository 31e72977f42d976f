"""A user's function, as the recurrence and the searches see it: counted, remembered and watched for convexity."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from osga_torch.recurrence import Cut, Recurrence
from osga_torch.state import Stateful

_REMEMBERED_POINTS = 4096
_ROUNDING_ULPS = 2
_FAULT_ULPS = 128  # A smaller breach of convexity is plain rounding.
_NOISE_DOMINATES = 100  # A breach measures the noise at the best point only if f varies by less than so many of it.
_NOISE_OUTLIVED = 1e6  # Once f has fallen by so many times the noise, the noise is measured anew.
# A gain is negligible below the first share of the part of |f| that was worked off, or the second of all of it.
_NEGLIGIBLE_OF_DECREASE, _NEGLIGIBLE_OF_VALUE = 1e-12, 1e-10
_NEGLIGIBLE_IF_SMOOTH = 1e-10  # In the place of the first, where steps have been those of a parabola.
_FINEST_RESOLUTION = 1e-11


class Function(Protocol):
    precision: float  # The machine epsilon of its values, as far as their types tell.
    spacing: float  # That of its argument.

    def snap(self, x: Tensor) -> None:
        """Round x, in place, to the point that would really be evaluated."""

    def evaluate(self, x: Tensor) -> float: ...

    def gradient(self, out: Tensor) -> None:
        """A subgradient at the point last evaluated."""


class Breach(NamedTuple):
    """Two points, of which one lies below the other's tangent by `excess`."""

    x: Tensor
    other: Tensor
    other_value: float
    slopes: tuple[float, float]  # Along x − other: at the other, and at x.
    excess: float


class BudgetSpent(Exception):
    """One more evaluation would pass `max_eval`."""


class BlackBox(Stateful):
    """Evaluates no point twice. It keeps the subgradient at the best point, and only values elsewhere."""

    saved = (
        *("n_eval", "n_request", "values", "best_key", "best_gradient", "start_value", "convex", "precision"),
        *("noise", "noise_at", "excused"),
    )
    function: Function

    def __init__(self, recurrence: Recurrence, max_eval: float) -> None:
        self._recurrence, self._max_eval = recurrence, max_eval
        self.n_eval = self.n_request = 0
        self.values: dict[float, float] = {}  # By checksum, oldest first.
        self.best_key: float | None = None
        self.best_gradient = torch.zeros_like(recurrence.best)
        self.start_value, self.convex, self.precision = math.nan, True, 0.0
        self.noise, self.noise_at = 0.0, 0.0  # The largest breach seen near the best point, and the best value then.
        self.excused = 0.0  # The largest breach that was looked into, and put down to rounding.
        self.breach: Breach | None = None  # The worst that is still to be looked into.
        self._last_key: float | None = None
        self.looks_smooth: Callable[[], bool] = lambda: False  # A search that can tell replaces it.

    @property
    def rounding(self) -> float:
        """How far values near the best one may be off."""
        return _ROUNDING_ULPS * self.precision * abs(self._recurrence.best_value) + self.noise

    @property
    def negligible(self) -> float:
        """A gain that is not worth a step. A poor start cannot raise it, and a constant in f only to its last bit."""
        value = self._recurrence.best_value
        worked_off = min(abs(value), self.start_value - value)
        share = _NEGLIGIBLE_IF_SMOOTH if self.looks_smooth() else _NEGLIGIBLE_OF_DECREASE
        return max(share * worked_off, min(self.precision / 2, _NEGLIGIBLE_OF_VALUE) * abs(value))

    @property
    def optimal_within(self) -> float:
        return 4 * (self.rounding + self.negligible)

    @property
    def resolution(self) -> float:
        """A change in a coordinate by less than this share of it is lost in rounding, or of no interest."""
        return max(self.function.spacing, _FINEST_RESOLUTION)

    def value(self, x: Tensor) -> float:
        key, value, fresh = self._look_up(x)
        if fresh and self._improves(value):
            self.function.gradient(self.best_gradient)
            self.best_key = key
        self._remember(key, value)
        return value

    def cut(self, x: Tensor, slope_out: Tensor) -> Cut:
        """The support is NaN where there is no usable subgradient: f or it is not finite, or x is an old point."""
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
        """As `cut`, and x becomes the best point if it is better."""
        cut = self.cut(x, slope_out)
        self._recurrence.offer(x, cut.value)
        return cut

    def break_tie(self, x: Tensor, g: Tensor, value: float) -> None:
        """Prefer x, the point last evaluated, to a best point of the same value: its gradient is the nearer to 0."""
        if value == self._recurrence.best_value and self._last_key != self.best_key:
            self._recurrence.best.copy_(x)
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
        return -math.inf < value < self._recurrence.best_value

    def _look_up(self, x: Tensor) -> tuple[float, float, bool]:
        self.function.snap(x)
        key = self._last_key = self._recurrence.space.checksum(x)
        self.n_request += 1
        if key == self.best_key:
            return key, self._recurrence.best_value, False
        if key in self.values:
            return key, self.values[key], False
        return key, self.evaluate(x), True

    def _remember(self, key: float, value: float) -> None:
        self.values[key] = value
        if len(self.values) > _REMEMBERED_POINTS:
            del self.values[next(iter(self.values))]

    def _check_against_best(self, x: Tensor, g: Tensor, value: float) -> bool:
        """Each of two points must lie above the other's tangent. Returns whether g is finite."""
        recurrence = self._recurrence
        slope, best_slope, magnitude = recurrence.space.chord(x, g, recurrence.best, self.best_gradient)
        if self.best_key is None or not math.isfinite(slope):
            return math.isfinite(slope)
        rise = value - recurrence.best_value
        excess = max(rise - slope, best_slope - rise)
        if self.noise_at - recurrence.best_value > _NOISE_OUTLIVED * self.noise:
            self.noise = self.excused = 0.0
        if abs(rise) < _NOISE_DOMINATES * excess and excess > self.noise:
            self.noise, self.noise_at = excess, recurrence.best_value
        worst = max(4 * self.excused, 0.0 if self.breach is None else self.breach.excess)
        if self.convex and excess > max(worst, self.allowance(abs(value) + magnitude)):
            self.breach = Breach(x.clone(), recurrence.best.clone(), recurrence.best_value, (best_slope, slope), excess)
        return True

    def allowance(self, magnitude: float = 0.0) -> float:
        """What rounding alone can do to a comparison of the best value with numbers of that magnitude."""
        return _FAULT_ULPS * self.precision * (magnitude + abs(self._recurrence.best_value))
