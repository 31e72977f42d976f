"""Subgradient steps with momentum and a scale for each coordinate, whose length tunes itself.

Where kinks are dense a line search stops at the first one, but steps of a fixed length pass over them.
"""

import math

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox
from osga_torch.elementwise import Number, where
from osga_torch.state import Stateful

EPOCH = 19  # The number of steps whose mean is evaluated together.
MOMENTUM, SCALE_MEMORY = 0.9, 0.94  # The decay rates of the averages of the gradient and of its square, as in Adam.
FIRST_RATE = 0.03  # A step is at least this share of the distance by which the search has just been moved.
_LONGER, _SHORTER = 1.5, 0.5
_WIDEST_RATIO = 1e8  # Gradients are rescaled once they differ from the unit by more than this factor.


def next_rate(rate: Number, progress: Number, hover: Number) -> Number:
    """Return the step length for the next epoch.

    It grows if the epoch's mean point made more progress than the height at which the steps hovered above it, and
    shrinks if it made much less.
    """
    return where(progress > hover, _LONGER * rate, where(progress > hover / 3, rate, _SHORTER * rate))


class Momentum(Stateful):
    """Takes Adam-like steps in epochs, and evaluates the mean point of each epoch."""

    saved = ("x", "velocity", "squares", "mean", "count", "age", "rate", "value", "mean_value", "level", "unit")

    def __init__(self, black_box: BlackBox, size: int) -> None:
        self._black_box, self._size = black_box, size
        self._recurrence, self._space = black_box.recurrence, black_box.space
        self.x = self._recurrence.best.clone()
        self.velocity, self.squares, self.mean = (torch.zeros_like(self.x) for _ in range(3))
        self.count = self.age = 0
        self.unit = 1.0  # Gradients are divided by this, so that their squares fit in float32.
        self._point, self._slope = torch.empty_like(self.x), torch.empty_like(self.x)
        self.rate = self.level = 0.0  # The step length, and the mean of this epoch's values.
        self.value = self.mean_value = math.inf  # The best value on this path, and the value at the last mean.

    def move_to_best(self) -> None:
        """Continue from the best point, if another search has found a better one."""
        recurrence = self._recurrence
        if recurrence.best_value < self.value:
            jump = recurrence.best - self.x
            distance = math.sqrt(self._space.dot(jump, jump) / self._size)
            self.rate = max(self.rate, FIRST_RATE * distance) or FIRST_RATE
            self.x.copy_(recurrence.best)
            self.value = self.mean_value = recurrence.best_value
            self.age = 0
            gradient = self._black_box.best_gradient
            typical = math.sqrt(self._space.dot(gradient, gradient) / self._size)
            if 0 < typical < math.inf and not 1 / _WIDEST_RATIO < typical / self.unit < _WIDEST_RATIO:
                self.unit, self.count = typical, 0
                self.velocity.zero_()
                self.squares.zero_()

    def _found(self, x: Tensor, value: float) -> None:
        self._recurrence.offer(x, value)
        if -math.inf < value < self.value:
            self.value = value

    def _end_epoch(self) -> None:
        value = self._black_box.value(self._space.box.clip_(self.mean))
        self._found(self.mean, value)
        self.rate = next_rate(self.rate, self.mean_value - value, self.level - value)
        self.mean_value, self.age = value, 0

    def advance(self) -> bool:
        """Make one evaluation. Return True, since this search can always go on."""
        if self.age == EPOCH:
            self._end_epoch()
            return True
        x, g = self._point.copy_(self.x), self._slope  # Steps too small for half precision must still add up.
        value, support = self._black_box.cut(x, g)
        self._found(x, value)
        if not math.isnan(support):
            self.count, self.age = self.count + 1, self.age + 1
            self.level += (value - self.level) / self.age
            self.mean.lerp_(x, 1 / self.age)
            self.velocity.lerp_(g.div_(self.unit), 1 - MOMENTUM)
            self.squares.lerp_(g.square_(), max(1 - SCALE_MEMORY, 1 / self.count))
        elif not math.isfinite(value) or self.count == 0:
            self.rate /= 2
            self.x.copy_(self._recurrence.best)
            return True
        direction = torch.div(self.velocity, torch.sqrt(self.squares, out=g), out=g).nan_to_num_(0.0, 0.0, 0.0)
        self._space.box.clip_(self.x.sub_(direction, alpha=self.rate))
        return True
