"""Regularizers of the form g(Kx), with K linear and g convex, whose dual variables can prove a lower bound."""

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from osga_torch.kernels.plain import total
from restoration.kernels.interface import TINY
from restoration.kernels.plain import magnitude
from restoration.model.regularizers.base import Regularizer


class WithDual(Regularizer):
    """A regularizer λ·R(x) = max over p of ⟨Kᵀp, x⟩ − g*(p). `solvers/duality.py` builds its proofs on this class."""

    takes_map = True

    @abstractmethod
    def add_adjoint(self, p: Tensor, out: Tensor) -> Tensor:
        """Add Kᵀp to the image `out`, and return `out`."""

    @abstractmethod
    def overshoot(self, p: Tensor) -> float:
        """Return the number by which p must be divided to lie on the edge of the domain of g*."""

    def conjugate(self, p: Tensor) -> float:
        """Return g*(p) for a p within its domain. It is 0 if g is a norm."""
        return 0.0

    @abstractmethod
    def unreachable(self, image: Tensor) -> Tensor:
        """Return the part of an image that `cancel` cannot cancel. This must be an orthogonal projection."""

    @abstractmethod
    def cancel(self, p: Tensor, image: Tensor) -> Tensor:
        """Return a new dual variable whose Kᵀp is lower by `image − unreachable(image)`."""


class TransformNorm(WithDual):
    """A sum of norms of linear coefficients Kx, which have the shape (bands, channels, depth, height, width)."""

    isotropic: ClassVar[bool]  # Whether all bands and channels of a pixel share one 2-norm.

    @property
    @abstractmethod
    def square_norm(self) -> float:
        """An upper bound on ‖K‖²."""

    @abstractmethod
    def transform(self, x: Tensor) -> Tensor:
        """Return Kx in a new tensor."""

    @property
    def radius(self) -> Tensor | float:
        """The weight of each norm, which is also the largest magnitude that the dual variable may have there."""
        return self.local_lam

    def magnitude(self, coefficients: Tensor) -> Tensor:
        """Return the norms that the penalty adds up, in a shape that broadcasts to the coefficients."""
        return magnitude(coefficients, self.isotropic)

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        coefficients = self.transform(x)
        size = self.magnitude(coefficients)
        value = total(size * self.radius)
        if slope is None:
            return value.expand(2)
        factor = self.radius / size.clamp(min=max(smoothing, TINY))
        self.add_adjoint(coefficients.mul_(factor), slope)
        return torch.stack([value, total(size * factor * size)])

    def overshoot(self, p: Tensor) -> float:
        return largest_ratio(self.magnitude(p), self.radius)


def within_radius_(p: Tensor, size: Tensor, radius: Tensor | float) -> Tensor:
    """Shorten the vectors of p, whose magnitudes are `size`, to at most `radius`. Overwrites both p and `size`."""
    return p.mul_((radius / size.clamp_(min=TINY)).clamp_(max=1))


def largest_ratio(size: Tensor, radius: Tensor | float) -> float:
    """Return the maximum of size / radius, where 0 / 0 counts as 0."""
    return (size / radius).where(size != 0, 0).max().item()
