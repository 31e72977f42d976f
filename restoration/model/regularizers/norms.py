"""The penalties λ·‖x‖₁ (lasso) and λ·½‖x‖² (Tikhonov), which act on each value by itself."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from osga_torch.kernels.plain import total
from restoration.kernels import plain
from restoration.kernels.interface import LossKind
from restoration.model.regularizers.base import Form
from restoration.model.regularizers.convex import WithDual, largest_ratio


class Norm(WithDual):
    """A penalty that equals the loss of the same name, measured against zero. Its K is the identity."""

    forms = frozenset({Form.SEPARABLE, Form.SUBGRADIENT})
    has_gradients = True
    kind: ClassVar[LossKind]

    @cached_property
    def _buffers(self) -> tuple[Tensor, Tensor]:
        """An image of zeros, and scratch space for the gradient."""
        return torch.zeros_like(self.like), torch.empty_like(self.like)

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        zero, own_slope = self._buffers
        if self.lam_map is None:
            sums = self.kernels.loss(own_slope.copy_(x), zero, self.kind, smoothing)
        else:
            sums = plain.loss(own_slope.copy_(x), zero, self.kind, smoothing, self.lam_map)
        if slope is not None:
            slope.add_(own_slope, alpha=self.lam)
        return self.lam * sums

    @abstractmethod
    def prox_(self, x: Tensor, step: float) -> Tensor:
        """Overwrite x with the minimiser z of step·λ·R(z) + ½‖z − x‖², and return it."""

    @abstractmethod
    def subgradient(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        """Return the subgradient of λ·R at x that comes closest to cancelling the loss's gradient."""

    def add_adjoint(self, p: Tensor, out: Tensor) -> Tensor:
        return out.add_(p)

    def unreachable(self, image: Tensor) -> Tensor:
        return image * (self.local_lam == 0)

    def cancel(self, p: Tensor, image: Tensor) -> Tensor:
        return p - image * (self.local_lam != 0)


class Absolute(Norm):
    """The penalty λ·‖x‖₁, which makes many values exactly zero."""

    kind = LossKind.L1

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 1

    def prox_(self, x: Tensor, step: float) -> Tensor:
        return x.sub_(_clamped(x, step * self.local_lam))

    def subgradient(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        return torch.where(x != 0, x.sign() * self.local_lam, -_clamped(loss_gradient, self.local_lam))

    def overshoot(self, p: Tensor) -> float:
        return largest_ratio(p.abs(), self.local_lam)


class Square(Norm):
    """The penalty λ·½‖x‖²."""

    kind, degree, takes_complex = LossKind.L2, 2, True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 10

    def prox_(self, x: Tensor, step: float) -> Tensor:
        return x.div_(1 + step * self.local_lam)

    def subgradient(self, x: Tensor, loss_gradient: Tensor) -> Tensor:
        return x * self.local_lam

    def overshoot(self, p: Tensor) -> float:
        return 0.0

    def conjugate(self, p: Tensor) -> float:
        return total((p / self.local_lam * p).where(p != 0, 0)).item() / 2


def _clamped(values: Tensor, limit: Tensor | float) -> Tensor:
    return values.clamp(-limit, limit)  # type: ignore[arg-type]
