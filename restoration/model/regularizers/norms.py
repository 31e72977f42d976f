"""λ·‖x‖₁ and λ·½‖x‖²: the losses of those names, against zero."""

from typing import ClassVar

import torch
from torch import Tensor

from restoration.kernels.interface import ImageKernels, LossKind
from restoration.model.regularizers.base import Regularizer


class Norm(Regularizer):
    kind: ClassVar[LossKind]
    has_gradients = True

    def __init__(self, lam: float, weights: tuple[float, ...], kernels: ImageKernels, like: Tensor) -> None:
        super().__init__(lam, weights, kernels, like)
        self._zero, self._slope = torch.zeros_like(like), torch.empty_like(like)

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        sums = self.kernels.loss(self._slope.copy_(x), self._zero, self.kind, smoothing)
        if slope is not None:
            slope.add_(self._slope, alpha=self.lam)
        return self.lam * sums


class Absolute(Norm):
    kind = LossKind.L1

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 1


class Square(Norm):
    kind, degree, takes_complex = LossKind.L2, 2, True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 10
