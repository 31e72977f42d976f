"""Balls of the l1 and l2 norms about the origin."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from osga_torch.domains.base import Domain, Rows, Terms, check_nonnegative, soft_threshold
from osga_torch.domains.knapsack import fill_cheapest, water_level

_MOST_NEWTON_STEPS = 100


@dataclass(frozen=True, eq=False)
class Ball(Domain):
    """The points whose l1 or l2 norm is at most `radius`. lb and ub may narrow it.

    The norm is taken over all the tensors of a parameter group or of `x0`, and for each problem of a batch apart.
    `radius` is a number, or a tensor that broadcasts to the shape of the batch.
    """

    radius: Any
    norm: int = 2

    is_equality = False

    def __post_init__(self) -> None:
        check_nonnegative(self.radius, "the radius of a Ball, which is empty below 0,")
        if self.norm not in (1, 2):
            raise ValueError(f"the norm of a Ball must be 1 or 2, not {self.norm!r}; for the maximum, use lb and ub")

    @property
    def size(self) -> Any:
        return self.radius

    @property
    def axis(self) -> None:
        return None

    @property
    def terms(self) -> Terms:
        return Terms(absolute=1.0) if self.norm == 1 else Terms(quadratic=1.0)

    def excess(self, x: Tensor, size: Tensor) -> Tensor:
        if self.norm == 1:
            return x.abs().sum(-1, keepdim=True) - size
        return (x.square().sum(-1, keepdim=True) - size.square()) / 2

    def narrow(self, rows: Rows, precision: float) -> Rows:
        if (self.excess(rows.nearest_zero, rows.size * (1 + 4 * precision)) > 0).any():
            raise ValueError("the Ball is empty within lb and ub: every point between them lies beyond its radius")
        # No coordinate can reach twice the radius, so these finite bounds never hold one.
        return rows._replace(lower=rows.lower.maximum(-2 * rows.size), upper=rows.upper.minimum(2 * rows.size))

    def multiplier(self, v: Tensor, metric: Tensor, rows: Rows) -> Tensor:
        if self.norm == 2:
            return _shrinkage(soft_threshold(v, metric * rows.l1), metric, rows)
        side, least, most = _magnitudes(v, rows)
        wanted = side * v - metric * rows.l1
        is_inside = wanted.clamp(least, most).sum(-1, keepdim=True) <= rows.size
        return water_level(wanted, metric, least, most, rows.size).clamp_(min=0).masked_fill_(is_inside, 0)

    def lowest_point(self, h: Tensor, rows: Rows) -> Tensor:
        if self.norm == 2:
            # The minimiser is the limit of projecting a point ever further along the direction of descent.
            descent = soft_threshold(-h, rows.l1)
            far = descent / descent.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(h.dtype).tiny)
            far = far * rows.size / torch.finfo(h.dtype).eps
            return (far / (1 + _shrinkage(far, torch.ones_like(h), rows))).clamp(rows.lower, rows.upper)
        side, least, most = _magnitudes(-h, rows)
        cost = side * h + rows.l1
        return side * fill_cheapest(cost, least, most.where(cost < 0, least), rows.size)


def _magnitudes(v: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    """Return the sign of the side of zero to which v pulls each coordinate, and the range of |x| on that side."""
    is_positive = (rows.lower >= 0) | ((v >= 0) & (rows.upper > 0))
    return 2 * is_positive.to(v.dtype) - 1, rows.nearest_zero.abs(), rows.upper.where(is_positive, -rows.lower)


def _shrinkage(v: Tensor, metric: Tensor, rows: Rows) -> Tensor:
    """Return the least ν ≥ 0 of each row for which z = clip(v/(1 + ν·metric)) lies in the l2 ball.

    Newton's method runs on the reciprocal of the norm of the unclipped coordinates, which is nearly linear in ν
    (Moré and Sorensen). A bracket catches the steps that clipping spoils.
    """
    limits, least_square = torch.finfo(v.dtype), rows.nearest_zero.square().sum(-1, keepdim=True)
    goal = rows.size.square().maximum(least_square)
    room = (goal - least_square).maximum(limits.eps**2 * goal)
    high = (2 * (v / metric).norm(dim=-1, keepdim=True) / room.sqrt()).where(room > 0, 0)
    low = nu = torch.zeros_like(high)
    for _ in range(_MOST_NEWTON_STEPS):
        divisor = 1 + nu * metric
        z = (wanted := v / divisor).clamp(rows.lower, rows.upper)
        squares = z.square()
        excess = squares.sum(-1, keepdim=True) - goal
        low, high = nu.where(excess > 0, low), high.where(excess > 0, nu)
        pending = (excess.abs() > 8 * limits.eps * goal) & (high - low > 4 * limits.eps * high)
        if not pending.any():
            break
        free_squares = squares * (z == wanted)
        free_square = free_squares.sum(-1, keepdim=True)
        rate = (free_squares * metric / divisor).sum(-1, keepdim=True) / free_square
        newton = nu + ((free_square / (free_square - excess)).sqrt() - 1) / rate
        middle = (low * high).sqrt().where(low > 0, high / 4)
        nu = newton.where((newton >= low) & (newton < high) & (newton != low), middle).where(pending, nu)
    return nu
