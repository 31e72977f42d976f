"""The simplex: non-negative coordinates with a fixed sum."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from osga_torch.domains.base import Domain, Rows, Terms, check_nonnegative
from osga_torch.domains.knapsack import fill_cheapest, water_level


@dataclass(frozen=True, eq=False)
class Simplex(Domain):
    """The points x ≥ 0 that sum to `total` along the dimension `dim` of each tensor. lb and ub may narrow it.

    `total` is a number, or a tensor that broadcasts to the shape of `x.sum(dim)`.
    """

    total: Any = 1.0
    dim: int = -1

    is_equality = True

    def __post_init__(self) -> None:
        check_nonnegative(self.total, "the total of a Simplex, which is empty below 0,")
        if not isinstance(self.dim, int):
            raise TypeError(f"the dim of a Simplex must be one whole number, not {self.dim!r}")

    @property
    def size(self) -> Any:
        return self.total

    @property
    def axis(self) -> int:
        return self.dim

    @property
    def terms(self) -> Terms:
        return Terms(linear=1.0)

    def excess(self, x: Tensor, size: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True) - size

    def narrow(self, rows: Rows, precision: float) -> Rows:
        # No coordinate can reach twice the total, so this finite bound never holds one.
        lower, upper = rows.lower.clamp(min=0), rows.upper.minimum(2 * rows.size)
        slack = 4 * precision * rows.size
        if (self.excess(lower, rows.size) > slack).any():
            raise ValueError("the Simplex is empty: lb sums to more than its total, so no point is feasible")
        if (upper < 0).any() or (self.excess(upper, rows.size) < -slack).any():
            raise ValueError("the Simplex is empty: ub is negative or sums to less than its total")
        return rows._replace(lower=lower, upper=upper)

    def multiplier(self, v: Tensor, metric: Tensor, rows: Rows) -> Tensor:
        return water_level(v - metric * rows.l1, metric, rows.lower, rows.upper, rows.size)

    def lowest_point(self, h: Tensor, rows: Rows) -> Tensor:
        return fill_cheapest(h + rows.l1, rows.lower, rows.upper, rows.size)
