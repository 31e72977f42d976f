"""The interface of a domain: a constraint Σφ(x) ≤ level or Σφ(x) = level on each row of coordinates.

Once the constraint's Lagrange multiplier is known, every problem that OSGA poses on the domain separates by
coordinates. A domain therefore has to find only that multiplier, and the minimum of a linear function.
"""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor


class Terms(NamedTuple):
    """The coefficients of φ(x) = linear·x + absolute·|x| + quadratic·x²/2."""

    linear: Any = 0.0
    absolute: Any = 0.0
    quadratic: Any = 0.0

    def slope(self, x: Tensor) -> Tensor:
        """Return the derivative of φ, which counts as 0 for the kink at zero."""
        return self.linear + self.absolute * x.sign() + self.quadratic * x


class Rows(NamedTuple):
    """The data of the constraints. The last dimension runs over the coordinates of one constraint."""

    lower: Tensor
    upper: Tensor
    l1: Tensor
    size: Tensor  # The domain's total or radius. Its last dimension has length 1.

    @property
    def nearest_zero(self) -> Tensor:
        """The point within the bounds that is nearest to the origin."""
        return self.lower.clamp(min=0).minimum(self.upper)


class Domain(ABC):
    """A convex set that `minimize` and `OSGA` intersect with the bounds lb and ub."""

    is_equality: ClassVar[bool]

    @property
    @abstractmethod
    def size(self) -> Any:
        """The number or tensor that scales the set."""

    @property
    @abstractmethod
    def axis(self) -> int | None:
        """The dimension of each tensor that one constraint runs along, or None if one covers the whole group."""

    @property
    @abstractmethod
    def terms(self) -> Terms:
        """The function φ."""

    @abstractmethod
    def excess(self, x: Tensor, size: Tensor) -> Tensor:
        """Return Σφ(x) − level for each row, by operations that autograd can differentiate."""

    @abstractmethod
    def narrow(self, rows: Rows, precision: float) -> Rows:
        """Return the rows with finite bounds that contain the set. Raise a ValueError if the set is empty."""

    @abstractmethod
    def multiplier(self, v: Tensor, metric: Tensor, rows: Rows) -> Tensor:
        """Return each row's multiplier for the minimum of Σ l1·|z| + (z − v)²/(2·metric) over the set."""

    @abstractmethod
    def lowest_point(self, h: Tensor, rows: Rows) -> Tensor:
        """Return a point of the set that minimises ⟨h, z⟩ + Σ l1·|z|."""


def soft_threshold(v: Tensor, threshold: Tensor) -> Tensor:
    """Return v moved towards zero by the threshold. The result is exactly zero where |v| is no larger."""
    return v - v.clamp(-threshold, threshold)


def check_nonnegative(value: Any, name: str) -> None:
    """Raise an error unless the value is a finite number or tensor that is at least 0."""
    try:
        tensor = value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a number or a tensor, not {type(value).__name__}") from error
    if not (tensor.isfinite() & (tensor >= 0)).all():
        raise ValueError(f"{name} must be finite and at least 0" + ("" if tensor.ndim else f", not {tensor.item()}"))
