"""The recurrence's vector operations for a batch of problems on any feasible set."""

import math

import torch
from torch import Tensor

from osga_torch.domains.block import row_sums
from osga_torch.domains.feasible_set import FeasibleSet
from osga_torch.elementwise import Number, is_positive
from osga_torch.space import CutSums, Split


class BatchedSpace:
    """The `VectorSpace` in which u(t) is the proximal point of c − t·h for the l1 penalty on the feasible set.

    A problem whose t is not positive and finite gets NaN, which keeps it out of the step.
    """

    def __init__(self, feasible: FeasibleSet) -> None:
        self.feasible = feasible

    def number(self, value: float) -> Tensor:
        return self.feasible.lower.new_full((len(self.feasible.lower), 1), value)

    def _target(self, centre: Tensor, h: Tensor, t: Tensor) -> Tensor:
        t = t.where(is_positive(t), math.nan)
        return self.feasible.prox(torch.addcmul(centre, t, h, value=-1), t)

    def split(self, centre: Tensor, h: Tensor, t: Number) -> Split:
        """Return the split that counts the whole step as free, whose root is never below the subproblem's maximum."""
        is_limit = not isinstance(t, Tensor) and t == math.inf
        t = t if isinstance(t, Tensor) else self.number(t)
        u = self.feasible.lowest_point(h) if is_limit else self._target(centre, h, t)
        step = u - centre
        free_slope = self.number(0.0) if is_limit else -self.dot(step, step) / t
        return Split(t, free_slope, self.dot(h, step) + self.feasible.penalty(u) - free_slope, self.number(0.0))

    def first_split(self, centre: Tensor, h: Tensor, q0: Number, unit_split: Split) -> Split:
        """Return the split at the t that would solve the subproblem if nothing were constrained."""
        slopes = h if self.feasible.l1 is None else h.abs() + self.feasible.l1
        t = (2 * q0 / self.dot(slopes, slopes)).sqrt()
        return self.split(centre, h, t.where(is_positive(t), 1.0))

    def move(self, out: Tensor, base: Tensor, alpha: Number, centre: Tensor, h: Tensor, t: Number) -> None:
        torch.lerp(base, self._target(centre, h, t), alpha, out=out)

    def mix(
        self, g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: Number, mu: float, t: Number
    ) -> tuple[CutSums, Split]:
        offset = x - centre
        sums = CutSums(*self.dots((g, offset), (offset, offset), (g.abs(), x.abs() + offset.abs())))
        torch.lerp(h, g.sub_(offset, alpha=mu), alpha, out=g)
        return sums, self.split(centre, g, t)

    def chord(self, x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[Tensor]:
        step = x - other
        return self.dots((g, step), (other_g, step), (g.abs() + other_g.abs(), x.abs() + other.abs()))

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[Tensor]:
        return [self.dot(a, b) for a, b in pairs]

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return row_sums(a * b)
