"""A user's function, as the recurrence and the searches see it: counted, remembered and watched for convexity."""

import math
import warnings
from typing import Protocol

import torch
from torch import Tensor

from osga_torch.recurrence import Cut, Recurrence
from osga_torch.state import Stateful

_REMEMBERED_POINTS = 4096
# Allowances for rounding, in machine epsilons, before a function is called non-convex.
_LOCAL_NOISE, _START_NOISE = 128, 32


class Function(Protocol):
    precision: float

    def snap(self, x: Tensor) -> None:
        """Round x, in place, to the point that would really be evaluated."""

    def evaluate(self, x: Tensor) -> float: ...

    def gradient(self, out: Tensor) -> None:
        """A subgradient at the point last evaluated."""


class BudgetSpent(Exception):
    """One more evaluation would pass `max_eval`."""


class BlackBox(Stateful):
    """Evaluates no point twice. It keeps the subgradient at the best point, and only values elsewhere."""

    saved = ("n_eval", "n_request", "values", "best_key", "best_gradient", "start_value", "convex", "precision")
    function: Function

    def __init__(self, recurrence: Recurrence, max_eval: float) -> None:
        self._recurrence, self._max_eval = recurrence, max_eval
        self.n_eval = self.n_request = 0
        self.values: dict[float, float] = {}  # By checksum, oldest first.
        self.best_key: float | None = None
        self.best_gradient = torch.zeros_like(recurrence.best)
        self.start_value, self.convex, self.precision = math.nan, True, 0.0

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

    def _improves(self, value: float) -> bool:
        return -math.inf < value < self._recurrence.best_value

    def _look_up(self, x: Tensor) -> tuple[float, float, bool]:
        self.function.snap(x)
        key = self._recurrence.space.checksum(x)
        self.n_request += 1
        if key == self.best_key:
            return key, self._recurrence.best_value, False
        if key in self.values:
            return key, self.values[key], False
        if self.n_eval >= self._max_eval:
            raise BudgetSpent
        self.n_eval += 1
        value = self.function.evaluate(x)
        self.precision = self.function.precision
        return key, value, True

    def _remember(self, key: float, value: float) -> None:
        self.values[key] = value
        if len(self.values) > _REMEMBERED_POINTS:
            del self.values[next(iter(self.values))]

    def _check_against_best(self, x: Tensor, g: Tensor, value: float) -> bool:
        """Each of two points must lie above the other's tangent. Returns whether g is finite."""
        recurrence = self._recurrence
        slope, best_slope, magnitude = recurrence.space.chord(x, g, recurrence.best, self.best_gradient)
        if self.best_key is not None:
            rise = value - recurrence.best_value
            self.require_at_most(max(rise - slope, best_slope - rise), abs(value) + magnitude)
        return math.isfinite(slope)

    def require_at_most(self, excess: float, magnitude: float = 0.0) -> None:
        """For a fixed convex function `excess` is at most 0, up to the rounding of numbers of that magnitude."""
        noise = _LOCAL_NOISE * (magnitude + abs(self._recurrence.best_value)) + _START_NOISE * abs(self.start_value)
        if self.convex and excess > self.precision * noise:
            self.convex = False
            warnings.warn(
                "OSGA's lower model failed: the loss is not convex, or it changes between calls (minibatches, "
                "dropout). No lower bound is claimed from now on. Call reset() when the objective changes.",
                RuntimeWarning,
                stacklevel=2,
            )
