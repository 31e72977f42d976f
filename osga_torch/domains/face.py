"""The face of the feasible set on which a point lies: the directions along which the objective is smooth there."""

from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.domains.base import Terms
from osga_torch.domains.block import Block, quotient, row_sums


class Face(NamedTuple):
    """The result of a proximal step, with the constraints that are active there. Vectors are (problems, n)."""

    point: Tensor
    is_free: Tensor  # These coordinates rest neither on a bound nor at a kink of an absolute value.
    weights: Tensor  # The metric on the free coordinates, with the domain's curvature included, and 0 on the others.
    terms: Terms  # What the l1 penalty and the active constraints add to the Lagrangian, for each coordinate.
    normals: list[tuple[Block, Tensor]]  # The gradient of each constraint as rows. It is 0 if that is not active.

    def reduced(self, gradients: Tensor) -> Tensor:
        """Return the gradients, of shape (..., problems, n), less their parts along the active constraints' normals."""
        if not self.normals:
            return gradients
        reduced = gradients.clone()
        for block, normal in self.normals:
            weighted = block.rows(self.weights) * normal
            multiplier = quotient(row_sums(weighted * block.rows(gradients)), row_sums(weighted * normal))
            block.add_to(reduced, -multiplier * normal)
        # What is left of a gradient that lay along a normal is only rounding.
        return reduced.masked_fill_(reduced.abs() <= 8 * torch.finfo(reduced.dtype).eps * gradients.abs(), 0)

    def tangent(self, gradients: Tensor) -> Tensor:
        """Return the steps along the face that the gradients call for in its metric. This map is symmetric."""
        return self.weights * self.reduced(gradients)

    def closure(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Return bounds that keep held coordinates in place, and free ones on their side of a kink at zero."""
        if isinstance(self.terms.absolute, Tensor):
            has_kink = self.terms.absolute > 0
            lower = lower.clamp(min=0).where(has_kink & (self.point > 0), lower)
            upper = upper.clamp(max=0).where(has_kink & (self.point < 0), upper)
        return lower.where(self.is_free, self.point), upper.where(self.is_free, self.point)
