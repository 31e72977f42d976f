"""Projected L-BFGS with a weak Wolfe line search, which also makes headway across kinks."""

import math

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox
from osga_torch.box import Box
from osga_torch.recurrence import Recurrence
from osga_torch.searches.curvature import Curvature, default_history
from osga_torch.state import Stateful

_SUFFICIENT_DECREASE, _FLATTER = 1e-4, 0.9
_MOST_TRIALS = 12
_NEWTON_ROUNDS = 2


class QuasiNewton(Stateful):
    """Each `advance` makes one evaluation, so that a line search can pause between steps."""

    saved = ("curvature", "x", "g", "value", "direction", "t", "low", "high", "trials", "reach", "roughness")

    def __init__(self, recurrence: Recurrence, black_box: BlackBox, history_size: int | None, size: int) -> None:
        self._recurrence, self._black_box, self._space = recurrence, black_box, recurrence.space
        self.curvature = Curvature(self._space, recurrence.best, history_size or default_history(size))
        self.x, self.g, self.direction = (torch.zeros_like(recurrence.best) for _ in range(3))
        self.value = math.inf
        self.t, self.low, self.high, self.trials = 1.0, 0.0, math.inf, 0
        self.reach = 1.0  # Until some curvature is known, the first trial aims this share of |f| lower.
        self.roughness = 0.0  # How far recent steps were from quadratic: 0 if f is, up to ½ across a kink.

    def move_to_best(self) -> None:
        best, gradient = self._recurrence.best, self._black_box.best_gradient
        if self._recurrence.best_value < self.value and math.isfinite(self._space.dot(gradient, gradient)):
            if math.isfinite(self.value):
                self.curvature.learn(best - self.x, gradient - self.g)
            self.x.copy_(best)
            self.g.copy_(gradient)
            self.value, self.trials = self._recurrence.best_value, 0

    def _direction(self) -> Tensor:
        """Newton's step, holding at their bounds the coordinates that it or the gradient would carry past them."""
        space, x, g = self._space, self.x, self.g
        if self.curvature.count == 0:
            square = space.dot(g, g)
            return g * (-self.reach * (abs(self.value) or 1.0) / square if square else 0.0)
        room = Box(space.box.lower - x, space.box.upper - x)
        descent = (self.curvature.diagonal * g).neg_()
        direction = plain_step = room.clip_(descent.clone())
        free = plain_step == descent
        for _ in range(_NEWTON_ROUNDS):
            wanted = self.curvature.newton_step(plain_step, free)
            reached = wanted.clamp(*room)  # type: ignore[arg-type]
            if space.dot(g, reached) < 0:
                direction = reached
            blocked = (reached != wanted).logical_and_(free)
            if not space.reduce([float(blocked.any())])[0]:
                break
            plain_step = torch.where(blocked, reached, plain_step, out=descent)
            free ^= blocked
        return direction

    def advance(self) -> bool:
        """Returns False when there is nowhere to go."""
        space = self._space
        if self.trials == 0:
            self.direction, self.t, self.low, self.high = self._direction(), 1.0, 0.0, math.inf
            if not -math.inf < space.dot(self.g, self.direction) < 0:
                return False
        x, g = space.box.clip_(self.x.add(self.direction, alpha=self.t)), torch.empty_like(self.g)
        value, support = self._black_box.cut(x, g)
        self._recurrence.offer(x, value)
        self.trials += 1
        step, usable = x - self.x, not math.isnan(support)
        slope, end_slope = space.dots((self.g, step), (g, step))
        bend = value - self.value - slope
        if usable and end_slope > slope:
            self.roughness += (min(abs(bend / (end_slope - slope) - 0.5), 0.5) - self.roughness) / 10

        if not usable or value > self.value + _SUFFICIENT_DECREASE * slope:
            shrink = min(max(-slope / (2 * bend), 0.05), 0.5) if usable and bend > 0 else 0.25
            self.high, self.t = self.t, (self.low + self.t) / 2 if self.low else self.t * shrink
        elif end_slope < _FLATTER * slope and self.trials < _MOST_TRIALS:
            self.low, self.t = self.t, 4 * self.t if self.high == math.inf else (self.t + self.high) / 2
        else:
            self.curvature.learn(step, g - self.g)
            self.x, self.g, self.value, self.trials = x, g, value, 0
        if self.trials < _MOST_TRIALS:
            return True
        # The search failed; what it saw of the curvature shortens the next direction.
        self.trials, self.reach = 0, self.reach * 1e-3
        if usable:
            self.curvature.learn(step, g - self.g)
        self.move_to_best()
        return usable
