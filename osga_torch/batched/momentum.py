"""The momentum search of searches/momentum.py for each problem of a batch, with a proximal step in place of a clip."""

import math

import torch
from torch import Tensor

from osga_torch.batched.black_box import BatchedBlackBox
from osga_torch.domains.block import row_sums
from osga_torch.recurrence import Cut
from osga_torch.searches.momentum import EPOCH, FIRST_RATE, MOMENTUM, SCALE_MEMORY, next_rate
from osga_torch.state import Stateful

_WIDEST_RATIO = 1e12  # No coordinate's step is scaled by more than this beyond another's.


class BatchedMomentum(Stateful):
    """Takes one epoch of Adam-like steps in each burst. `age` counts the steps, and the mean is evaluated last."""

    saved = ("x", "velocity", "squares", "mean", "count", "rate", "value", "mean_value", "level")

    def __init__(self, black_box: BatchedBlackBox) -> None:
        self._black_box, self._recurrence, number = black_box, black_box.recurrence, black_box.space.number
        self.x = self._recurrence.best.clone()
        self.velocity = self.squares = self.mean = torch.zeros_like(self.x)
        self.count = self.rate = self.level = number(0.0)  # The steps so far, their length, and the epoch's mean value.
        self.value = self.mean_value = number(math.inf)  # The best value on this path, and the value at the last mean.

    def move_to_best(self, mask: Tensor) -> None:
        """Continue from the best point, where another search has found a better one."""
        best, best_value = self._recurrence.best, self._recurrence.best_value
        mask = mask & (best_value < self.value)
        rate = self.rate.maximum(FIRST_RATE * (row_sums((best - self.x).square()) / best.shape[1]).sqrt())
        self.rate, self.x = rate.where(rate > 0, FIRST_RATE).where(mask, self.rate), best.where(mask, self.x)
        self.value, self.mean_value = best_value.where(mask, self.value), best_value.where(mask, self.mean_value)

    def propose(self, age: int) -> Tensor:
        """Return the next point to evaluate."""
        return self.mean if age == EPOCH else self.x

    def observe(self, mask: Tensor, age: int, g: Tensor, cut: Cut) -> None:
        """Step from the point that was proposed or, after the epoch's mean, adapt the step length."""
        self.value = cut.value.where(mask & (cut.value > -math.inf) & (cut.value < self.value), self.value)
        if age == EPOCH:
            rate = next_rate(self.rate, self.mean_value - cut.value, self.level - cut.value)
            self.rate, self.mean_value = rate.where(mask, self.rate), cut.value.where(mask, self.mean_value)
            return
        feasible, usable = self._black_box.space.feasible, mask & cut.support.isfinite()
        self.count = self.count + usable

        def blend(average: Tensor, new: Tensor, weight: Tensor | float) -> Tensor:
            return torch.lerp(average, new, weight).where(usable, average)

        self.level, self.mean = blend(self.level, cut.value, 1 / (age + 1)), blend(self.mean, self.x, 1 / (age + 1))
        self.velocity = blend(self.velocity, g, self.count.reciprocal().clamp_(min=1 - MOMENTUM))
        sizes = g if feasible.l1 is None else g.abs() + feasible.l1
        self.squares = blend(self.squares, sizes.square(), self.count.reciprocal().clamp_(min=1 - SCALE_MEMORY))
        scale = self.squares.sqrt()
        metric = self.rate / scale.maximum(scale.amax(1, keepdim=True) / _WIDEST_RATIO)
        stepped = feasible.prox(self.x - metric * self.velocity, metric)
        is_lost = mask & ~(usable & row_sums(stepped).isfinite())
        self.x = self._recurrence.best.where(is_lost, stepped.where(mask, self.x))
        self.rate = (self.rate / 2).where(is_lost, self.rate)
