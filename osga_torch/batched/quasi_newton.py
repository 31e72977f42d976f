"""A proximal quasi-Newton search for each problem of a batch.

Each direction leads to a minimum of the quadratic model over the feasible set, which has exact zeros. A weak Wolfe line
search runs along that segment, so every trial point is feasible.
"""

import math

import torch
from torch import Tensor

from osga_torch.batched.black_box import BatchedBlackBox
from osga_torch.batched.hessians import choose_hessian
from osga_torch.batched.model_minimum import Model
from osga_torch.domains.block import row_sums
from osga_torch.domains.face import Face
from osga_torch.elementwise import is_finite, is_positive
from osga_torch.recurrence import Cut
from osga_torch.searches import line_search, stationarity
from osga_torch.searches.line_search import CLEAR_OF_ROUNDING, FLATTER, MOST_TRIALS, SMOOTH
from osga_torch.state import Stateful

_LENGTHEN = 4.0  # Steps grow by this factor while f shows no curvature along them, or plunges.
_LEAST_CURVATURE = 1e-6  # A change in the slope below this share of the slope counts as no curvature.
_QUIET_STEPS, _STEPS_PER_QUIET_STEP, _MOST_QUIET_STEPS = 2, 10, 20  # How many gains in a row must be negligible.


class BatchedQuasiNewton(Stateful):
    """Proposes one trial point for each problem, and then observes the function's answer to it."""

    saved = (
        *("hessian", "x", "g", "value", "target", "force", "t", "low", "high", "trials", "roughness", "promise"),
        *("steps", "quiet", "is_calibrated", "refining", "least_promise", "least_promise_at"),
    )

    def __init__(self, black_box: BatchedBlackBox, history_size: int | None) -> None:
        self._black_box, self._feasible = black_box, black_box.space.feasible
        number, best = black_box.space.number, black_box.recurrence.best
        self.hessian = choose_hessian(best, history_size)
        self.x, self.g, self.value = best.clone(), torch.zeros_like(best), number(math.inf)
        self.target = self.x  # The end of the segment that is being searched.
        self.force = self.g  # The gradient of the active domains' constraints, times their multipliers.
        self.t, self.low, self.high, self.trials = map(number, (1.0, 0.0, math.inf, 0))  # The length, in its bracket.
        self.roughness = number(0.0)  # How far recent steps were from quadratic: 0 if f is, up to ½ across a kink.
        self.promise = number(math.inf)  # The decrease that the model saw in the last direction.
        self.steps = self.quiet = number(0)  # All the steps taken, and the last ones in a row with a negligible gain.
        self.gained = number(0.0)  # The decrease since the portfolio last cleared this.
        self.is_calibrated = self.refining = self.looks_done = torch.zeros_like(self.t, dtype=torch.bool)
        self.least_promise, self.least_promise_at = number(math.inf), number(0)  # The record while refining.

    def move_to_best(self, mask: Tensor) -> None:
        """Continue from the best point, where it is better by more than rounding."""
        box, recurrence = self._black_box, self._black_box.recurrence
        mask = mask & (self.value - recurrence.best_value > box.rounding) & is_finite(row_sums(box.best_gradient))
        if mask.any():
            self.learn(mask & is_finite(self.value), recurrence.best - self.x, box.best_gradient - self.g)
            is_first = mask & ~is_finite(self.value)
            self._move(mask, recurrence.best, box.best_gradient, recurrence.best_value)
            self.quiet = self.quiet.masked_fill(mask, 0)
            self._forget(is_first)

    def _move(self, mask: Tensor, x: Tensor, g: Tensor, value: Tensor) -> None:
        self.x, self.g, self.value = x.where(mask, self.x), g.where(mask, self.g), value.where(mask, self.value)
        self.trials = self.trials.masked_fill(mask, 0)

    def _forget(self, mask: Tensor) -> None:
        """Drop the curvature. The next step then aims at a decrease of |f|."""
        if mask.any():
            slopes = self.g if self._feasible.l1 is None else self.g.abs() + self._feasible.l1
            metric = self.value.abs().where(self.value != 0, 1) / row_sums(slopes.square())
            self.hessian.reset(mask, metric.where(is_positive(metric), 1))
            self.is_calibrated = self.is_calibrated & ~mask

    def learn(self, mask: Tensor, s: Tensor, y: Tensor) -> None:
        """Update the model with a step whose curvature is positive. The first such step also sets its scale."""
        curvature = row_sums(s * y)
        mask = mask & is_positive(curvature)
        if (is_first := mask & ~self.is_calibrated).any():
            metric = row_sums(s * s) / curvature
            self.hessian.reset(is_first & is_positive(metric), metric)
            self.is_calibrated = self.is_calibrated | is_first
        if mask.any():
            self.hessian.learn(mask, s, y)

    @property
    def model(self) -> Model:
        """The quadratic model at x."""
        return Model(self._feasible, self.hessian, self.x, self.g)

    def _force(self, face: Face) -> Tensor:
        """Return the mean gradient of the domains' part of the Lagrangian between x and the face's point."""
        if not face.normals:
            return self.force
        middle = (self.x + face.point) / 2
        return face.terms.slope(middle) - (0.0 if self._feasible.l1 is None else self._feasible.l1 * middle.sign())

    def _slope(self, end: Tensor, force: Tensor, rounding: Tensor) -> Tensor:
        """Return the change in the tangent of f, plus that in the penalty, from x to the end of a step.

        Rounding moves points off a domain's boundary, where f is steep. That part of the change is taken out.
        """
        slope = self.model.slope(end)
        if self._feasible.blocks:
            across = row_sums(force * (end - self.x))
            slope += across.where(across.abs() <= 4 * rounding, 0)
        return slope

    def _aim(self, mask: Tensor) -> None:
        """Start a new line search for these problems, and note those that have nothing left to gain."""
        box, rounding = self._black_box, self._black_box.rounding
        plain = self.model.gradient_face()
        newton = self.model.minimum(plain, mask)
        target, force = newton.point, self._force(newton)
        slope = self._slope(target, force, rounding)
        if (mask & ~(descends := (slope < 0) & is_finite(slope))).any():
            target, force = target.where(descends, plain.point), force.where(descends, self._force(plain))
            slope = self._slope(target, force, rounding)
        self.target, self.force = target.where(mask, self.target), force.where(mask, self.force)
        self.t, self.low = self.t.masked_fill(mask, 1), self.low.masked_fill(mask, 0)
        self.high = self.high.masked_fill(mask, math.inf)

        resolution = torch.full_like(slope, box.resolution).masked_fill_(self.refining, box.function.spacing)
        is_visible = ((target - self.x).abs_() > resolution * self.x.abs()).any(1, keepdim=True)
        self.promise = (-slope).where(is_visible & (slope < 0), 0).where(mask, self.promise)
        window = (_QUIET_STEPS + self.steps // _STEPS_PER_QUIET_STEP).clamp_(max=_MOST_QUIET_STEPS)
        is_done = (self.promise <= box.negligible(self.roughness < SMOOTH)) & (self.quiet >= window)
        if self.refining.any():
            is_done = self.is_refined().where(self.refining, is_done)
        self.looks_done = self.looks_done | (mask & (is_done | (self.promise == 0)))

    def is_refined(self) -> Tensor:
        """Return where the gradient has become as small as refining can make it."""
        box, is_record = self._black_box, stationarity.is_news(self.promise, self.least_promise)
        self.least_promise = self.promise.where(is_record, self.least_promise)
        self.least_promise_at = self.steps.where(is_record, self.least_promise_at)
        waited = self.steps - self.least_promise_at
        return stationarity.is_refined(self.promise, self.value, box.start_value, box.precision, waited, box.n_request)

    def propose(self, mask: Tensor) -> Tensor:
        """Return the next trial point of these problems. Some may turn out to look done instead."""
        if (needs_aim := mask & (self.trials == 0)).any():
            self._aim(needs_aim)
        return torch.lerp(self.x, self.target, self.t)

    def observe(self, mask: Tensor, x: Tensor, g: Tensor, cut: Cut) -> None:
        """Take the trial point where it meets the weak Wolfe conditions, and elsewhere choose the next step length."""
        box, rounding = self._black_box, self._black_box.rounding
        s, y = x - self.x, g - self.g
        slope, curvature, usable = self._slope(x, self.force, rounding), row_sums(s * y), mask & is_finite(cut.support)
        went_down, bend, roughness = line_search.review(
            slope, curvature, cut.value - self.value, rounding, box.convex, self.roughness
        )
        went_down &= usable & (slope < 0)
        self.roughness, self.trials = roughness.where(usable, self.roughness), self.trials + mask
        is_last = self.trials >= MOST_TRIALS
        too_short = went_down & (slope + curvature < FLATTER * slope) & (self.high < math.inf) & ~is_last
        accepted, too_long = went_down & ~too_short, mask & ~went_down
        failed = too_long & (is_last | (usable & (slope >= 0)))

        self.low, self.high = self.t.where(too_short, self.low), self.t.where(too_long, self.high)
        shorter = self.t * line_search.shortening(slope, curvature, bend).where(usable, 0.25)
        self.t = ((self.low + self.high) / 2).where(self.low > 0, shorter).where(too_short | too_long, self.t)

        is_straight = curvature <= _LEAST_CURVATURE * -slope
        self.learn((accepted | (failed & usable)) & ~is_straight, s, y)
        plunges = line_search.plunges(slope + curvature, self.value, cut.value, self.roughness) & (self.t == 1)
        if ((lengthens := accepted & (is_straight | plunges)) | (failed & ~usable)).any():
            factors = torch.ones_like(x).masked_fill_(lengthens, _LENGTHEN)
            self.hessian.stretch(self.t.where(failed & ~usable, factors))
        gain = (-slope - bend).clamp_(min=0).where(accepted, 0)
        is_quiet = 2 * gain <= box.negligible(self.roughness < SMOOTH)
        self.quiet = ((self.quiet + 1) * is_quiet).where(accepted, self.quiet)
        self.gained, self.steps = self.gained + gain, self.steps + (accepted | failed)
        self._move(accepted, x, g, cut.value)
        if failed.any():
            self.trials = self.trials.masked_fill(failed, 0)
            self.looks_done = self.looks_done | (failed & (self.promise <= CLEAR_OF_ROUNDING * rounding))
            self.move_to_best(failed)
