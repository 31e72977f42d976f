"""Bounds, domains and the l1 penalty together, for a batch of problems whose vectors are the rows of a matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from osga_torch.domains.base import Terms, soft_threshold
from osga_torch.domains.block import Block, quotient, row_sums
from osga_torch.domains.face import Face

Bounds = tuple[Tensor, Tensor]


class FeasibleSet:
    """Provides the proximal step and the linear minimum for the function ψ = Σ l1·|x| on the feasible set.

    `lower`, `upper` and `l1` have the shape (problems, n); `l1` is None if there is no penalty. `precision` is the
    machine epsilon of the parameters, to which the bounds were rounded.
    """

    def __init__(
        self, lower: Tensor, upper: Tensor, l1: Tensor | None, blocks: Sequence[Block], precision: float
    ) -> None:
        self.lower, self.upper = (lower.clone(), upper.clone()) if blocks else (lower, upper)
        self.l1, self.blocks = l1, blocks
        self._feasible_within = max(4 * precision, 64 * torch.finfo(lower.dtype).eps)
        self._l1_or_zero = lower.new_zeros(()).expand_as(lower) if l1 is None else l1
        self.sizes = [block.size(lower).detach().clone() for block in blocks]
        for block, size in zip(blocks, self.sizes, strict=True):
            rows = block.data(self.lower, self.upper, self._l1_or_zero, size)
            narrowed = block.domain.narrow(rows, precision)
            rows.lower.copy_(narrowed.lower)
            rows.upper.copy_(narrowed.upper)

    def penalty(self, x: Tensor) -> Tensor | float:
        """Return Σ l1·|x| for each problem."""
        return 0.0 if self.l1 is None else row_sums(self.l1 * x.abs())

    def _proximal_point(
        self, v: Tensor, metric: Tensor, bounds: Bounds, penalised: bool
    ) -> tuple[Tensor, Tensor, Terms, list[Tensor]]:
        """Return the proximal point after and before clipping, the Lagrangian's terms, and the multipliers."""
        l1 = self.l1 if penalised else None
        coefficients, multipliers = [None, l1, None], []
        for block, size in zip(self.blocks, self.sizes, strict=True):
            rows = block.data(*bounds, self._l1_or_zero, size)
            rows = rows if penalised else rows._replace(l1=v.new_zeros(()))
            multipliers.append(block.domain.multiplier(block.rows(v), block.rows(metric), rows))
            for index, factor in enumerate(block.domain.terms):
                if factor:
                    before = coefficients[index]
                    total = torch.zeros_like(v) if before is None else before.clone()
                    coefficients[index] = block.add_to(total, factor * multipliers[-1])
        linear, absolute, quadratic = coefficients
        wanted = v if linear is None else v - metric * linear
        wanted = wanted if absolute is None else soft_threshold(wanted, metric * absolute)
        wanted = wanted if quadratic is None else wanted / (1 + metric * quadratic)
        terms = Terms(*(0.0 if coefficient is None else coefficient for coefficient in coefficients))
        return wanted.clamp(*bounds), wanted, terms, multipliers

    def prox(self, v: Tensor, metric: Tensor) -> Tensor:
        """Return the feasible z that minimises ψ(z) + Σ(z − v)²/(2·metric), up to the rounding that `repair` undoes."""
        return self._proximal_point(v, metric.expand_as(v), (self.lower, self.upper), True)[0]

    def project(self, v: Tensor, metric: Tensor | None = None, bounds: Bounds | None = None) -> Tensor:
        """Return the feasible point nearest to v, within narrower bounds if they are given."""
        metric = torch.ones_like(v) if metric is None else metric
        return self._proximal_point(v, metric, bounds or (self.lower, self.upper), False)[0]

    def nearest(self, x: Tensor) -> Tensor:
        """Return the feasible point nearest to x. One that is feasible to rounding keeps its exact zeros."""
        repaired = x.clone()
        self.repair(repaired)
        is_close = ((repaired - x).abs() <= self._feasible_within * x.abs()).all(1, keepdim=True)
        return repaired if is_close.all() else repaired.where(is_close, self.project(x))

    def face(self, v: Tensor, metric: Tensor, bounds: Bounds | None = None) -> Face:
        """Return the point that `prox` gives, within narrower bounds if they are given, with its active constraints."""
        lower, upper = bounds or (self.lower, self.upper)
        point, wanted, terms, multipliers = self._proximal_point(v, metric, (lower, upper), True)
        is_free = (point == wanted) & (lower < upper)
        if isinstance(terms.absolute, Tensor):
            is_free &= (point != 0) | (terms.absolute == 0)
        normals = [
            (block, block.domain.terms.slope(block.rows(point)) * (block.domain.is_equality | (multiplier > 0)))
            for block, multiplier in zip(self.blocks, multipliers, strict=True)
        ]
        return Face(point, is_free, is_free * metric / (1 + metric * terms.quadratic), terms, normals)

    def repair(self, x: Tensor) -> None:
        """Undo, in place, the rounding by which x has left the set. Zeros and coordinates on a bound stay exact."""
        x.clamp_(self.lower, self.upper)
        if not self.blocks:
            return
        room = (x - self.lower).minimum(self.upper - x).minimum(x.abs())
        for block, size in zip(self.blocks, self.sizes, strict=True):
            rows, freedom = block.rows(x), block.rows(room)
            normal = block.domain.terms.slope(rows)
            rows -= freedom * normal * quotient(_violation(block, rows, size), row_sums(freedom * normal.square()))
        x.clamp_(self.lower, self.upper)
        # The projection of a point so far away that its digits were lost is beyond repair, and is projected again.
        for block, size in zip(self.blocks, self.sizes, strict=True):
            rows = block.rows(x)
            rounding = self._feasible_within * row_sums(block.domain.terms.slope(rows) * rows)
            if (is_lost := _violation(block, rows, size).abs() > rounding).any():
                rows.copy_(block.rows(self.project(x)).where(is_lost, rows))

    def lowest_point(self, h: Tensor) -> Tensor:
        """Return a feasible minimiser of ⟨h, z⟩ + ψ(z). It is infinite where that falls along an open side."""
        l1 = self._l1_or_zero
        point = torch.zeros_like(h).clamp_(self.lower, self.upper)
        point = self.lower.where(h > l1, self.upper.where(h < -l1, point))
        for block, size in zip(self.blocks, self.sizes, strict=True):
            rows = block.data(self.lower, self.upper, l1, size)
            block.rows(point).copy_(block.domain.lowest_point(block.rows(h), rows))
        return point

    def steepest_slopes(self, x: Tensor, g: Tensor, terms: Terms) -> tuple[Tensor, Tensor]:
        """Return the Lagrangian's least subgradient at x, and each coordinate's room to descend along it.

        The subgradient is 0 where a bound or a kink holds the coordinate. The room ends at the next bound or kink.
        """
        slopes = g + terms.slope(x)
        lower, upper = self.lower, self.upper
        if isinstance(terms.absolute, Tensor):
            slopes = soft_threshold(slopes, terms.absolute * (x == 0))
            lower = lower.clamp(min=0).where((terms.absolute > 0) & (x > 0), lower)
            upper = upper.clamp(max=0).where((terms.absolute > 0) & (x < 0), upper)
        room = (x - lower).where(slopes > 0, upper - x)
        return slopes * (room > 0), room


def _violation(block: Block, rows: Tensor, size: Tensor) -> Tensor:
    """Return the signed amount by which each row breaks its constraint."""
    excess = block.domain.excess(rows, size)
    return excess if block.domain.is_equality else excess.clamp_(min=0)
