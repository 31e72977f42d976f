"""The user's function as the recurrence and the searches see it, for a batch of problems."""

import math
import warnings

import torch
from torch import Tensor

from osga_torch import tolerances
from osga_torch.batched.space import BatchedSpace
from osga_torch.black_box import BudgetSpent, Function
from osga_torch.convexity import LONG_STEP, NOT_CONVEX
from osga_torch.domains.block import row_sums
from osga_torch.elementwise import is_finite
from osga_torch.recurrence import Cut, Recurrence
from osga_torch.state import Stateful
from osga_torch.tolerances import BREACH_ULPS, FINEST_RESOLUTION, NOISE_DOMINATES, NOISE_OUTLIVED, ROUNDING_ULPS

_GROSS = 0.05  # A breach of convexity is real if it exceeds this share of the slopes along a long step.


class BatchedBlackBox(Stateful):
    """An oracle that adds the l1 penalty, keeps every point feasible, and watches each problem's convexity.

    A problem that has stopped, or has no point to try, is evaluated at its best point, and gets NaN for an answer.
    """

    saved = (
        *("n_eval", "n_request", "best_gradient", "start_value", "start_square", "convex", "precision"),
        *("noise", "noise_at", "running"),
    )
    function: Function

    def __init__(self, space: BatchedSpace, recurrence: Recurrence, max_eval: float) -> None:
        self.space, self.recurrence, self._max_eval = space, recurrence, max_eval
        self.n_eval = self.n_request = 0
        self.best_gradient = torch.zeros_like(recurrence.best)
        self.start_value, self.precision = space.number(math.nan), 0.0
        self.start_square = space.dot(recurrence.best, recurrence.best)
        self.noise = self.noise_at = space.number(0.0)  # The largest breach near the best point, and the value then.
        self.convex = self.running = torch.ones_like(self.noise, dtype=torch.bool)

    @property
    def rounding(self) -> Tensor:
        """The error that values near the best one may have. On a domain, rounding a point also moves it off that."""
        magnitude = self.recurrence.best_value.abs()
        if self.space.feasible.blocks:
            magnitude += row_sums((self.best_gradient * self.recurrence.best).abs_())
        return ROUNDING_ULPS * self.precision * magnitude + self.noise

    @property
    def resolution(self) -> float:
        """The relative change in a coordinate below which it is lost in rounding, or of no interest."""
        return max(self.function.spacing, FINEST_RESOLUTION)

    def negligible(self, is_smooth: Tensor) -> Tensor:
        """Return the decrease in f that is too small to be worth a step."""
        return tolerances.negligible_gain(self.recurrence.best_value, self.start_value, self.precision, is_smooth)

    def start(self) -> Tensor:
        """Evaluate the start point, and return its values. A problem fails here if it is not finite there."""
        best = self.recurrence.best
        self.space.feasible.repair(best)
        value = self._evaluate(best, self.best_gradient) + self.space.feasible.penalty(best)
        self.running = self.running & is_finite(value + row_sums(self.best_gradient))
        self.start_value = self.recurrence.best_value = value.where(self.running, math.nan)
        return value

    def value(self, x: Tensor) -> Tensor:
        """Return the objective at x, with the penalty."""
        return self.cut(x, torch.empty_like(x)).value

    def cut(self, x: Tensor, slope_out: Tensor, asked: Tensor | None = None) -> Cut:
        """Return the cut at x for the running problems, or those of them that are `asked`. x is rounded in place."""
        recurrence, feasible = self.recurrence, self.space.feasible
        if x is recurrence.best:
            slope_out.copy_(self.best_gradient)
            return Cut(recurrence.best_value, recurrence.best_value - feasible.penalty(x))
        self.n_request += 1
        asked = (self.running if asked is None else self.running & asked) & is_finite(row_sums(x))
        if not asked.any():
            return Cut(self.space.number(math.nan), self.space.number(math.nan))
        feasible.repair(x)
        torch.where(asked, x, recurrence.best, out=x)
        support = self._evaluate(x, slope_out)
        value = support + feasible.penalty(x)
        is_usable = self._check_against_best(x, slope_out, value, asked)
        value = value.where(asked, math.nan)
        self.best_gradient = slope_out.where(recurrence.is_better(value), self.best_gradient)
        return Cut(value, support.where(is_usable, math.nan))

    def try_point(self, x: Tensor, slope_out: Tensor, asked: Tensor) -> Cut:
        """Return the cut at x, and make x the best point where it is better."""
        cut = self.cut(x, slope_out, asked)
        self.recurrence.offer(x, cut.value)
        return cut

    def recheck(self) -> None:
        """Evaluate the best points again, and withdraw the claims of the problems whose value has changed."""
        best = self.recurrence.best
        value = self._as_column(self.function.evaluate(best)) + self.space.feasible.penalty(best)
        self._withdraw_claims(self._has_changed(value))

    def _as_column(self, values: Tensor | float) -> Tensor:
        like = self.noise
        return torch.as_tensor(values, dtype=like.dtype, device=like.device).reshape(like.shape).clone()

    def _evaluate(self, x: Tensor, slope_out: Tensor) -> Tensor:
        """Call the function at x, and return its values without the penalty."""
        if self.n_eval >= self._max_eval:
            raise BudgetSpent
        self.n_eval += 1
        self.function.snap(x)
        values = self._as_column(self.function.evaluate(x))
        self.precision = max(self.precision, self.function.precision)
        if values.isfinite().any():
            self.function.gradient(slope_out)
        return values

    def _has_changed(self, value: Tensor) -> Tensor:
        best_value = self.recurrence.best_value
        return best_value.isfinite() & tolerances.has_changed(best_value, value, self.precision)

    def _check_against_best(self, x: Tensor, g: Tensor, value: Tensor, asked: Tensor) -> Tensor:
        """Measure how far x or the best point lies below the other's tangent. Return where the cut at x is usable."""
        recurrence, space = self.recurrence, self.space
        slope, best_slope, magnitude = space.chord(x, g, recurrence.best, self.best_gradient)
        is_usable = asked & is_finite(value + slope)
        rise = value - recurrence.best_value - (space.feasible.penalty(x) - space.feasible.penalty(recurrence.best))
        excess = (rise - slope).maximum(best_slope - rise).where(is_usable, 0)
        self.noise = self.noise.where(self.noise_at - recurrence.best_value <= NOISE_OUTLIVED * self.noise, 0)
        is_noise = (rise.abs() < NOISE_DOMINATES * excess) & (excess > self.noise)
        self.noise, self.noise_at = (
            excess.where(is_noise, self.noise),
            recurrence.best_value.where(is_noise, self.noise_at),
        )
        failed = ~asked & self._has_changed(value)
        magnitude += value.abs() + recurrence.best_value.abs()
        if (is_breach := excess > BREACH_ULPS * self.precision * magnitude).any():
            failed |= is_breach & self._is_real(x, excess, slope, best_slope)
        self._withdraw_claims(failed)
        return is_usable

    def _is_real(self, x: Tensor, excess: Tensor, slope: Tensor, best_slope: Tensor) -> Tensor:
        """Return where a breach is more than coarse rounding inside the loss could cause.

        Either the slope falls along a step that is not tiny, or the values disagree grossly with it over a long one.
        """
        best, space = self.recurrence.best, self.space
        step_square, square = space.dots((x - best, x - best), (best, best))
        length = (step_square / square.maximum(self.start_square)).sqrt()
        steepest = slope.abs().maximum(best_slope.abs())
        falls = (length > max(LONG_STEP, 10 * self.precision)) & (best_slope - slope > _GROSS * steepest)
        scale = self.start_value.abs().maximum(self.recurrence.best_value.abs())
        return falls | ((length > 0.1) & (excess > _GROSS * steepest.maximum(scale)))

    def _withdraw_claims(self, failed: Tensor) -> None:
        """Stop claiming a bound or success for these problems, and warn the first time that it happens to any."""
        if failed.any():
            was_convex, self.convex = self.convex.all(), self.convex & ~failed
            if was_convex:
                warnings.warn(NOT_CONVEX, RuntimeWarning, stacklevel=2)
