"""Regularizers λ·R(x). Each returns its value and support as a tensor, and can add its slope to a buffer."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from restoration.kernels.interface import Differences, ImageKernels, LossKind


class Regularizer(Protocol):
    lam: float

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor: ...


@dataclass
class Variation:
    """λ·Σ‖∇x‖, with the 2-norm over axes and channels (`itv`) or the 1-norm (`atv`)."""

    lam: float
    differences: Differences
    kernels: ImageKernels

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        return self.kernels.total_variation(x, self.differences, self.lam, smoothing, slope)


class Norm:
    """λ·‖x‖₁ or λ·½‖x‖²: the loss of that name, against zero."""

    def __init__(self, lam: float, kind: LossKind, kernels: ImageKernels, like: Tensor) -> None:
        self.lam, self._kind, self._kernels = lam, kind, kernels
        self._zero, self._slope = torch.zeros_like(like), torch.empty_like(like)

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        sums = self._kernels.loss(self._slope.copy_(x), self._zero, self._kind, smoothing)
        if slope is not None:
            slope.add_(self._slope, alpha=self.lam)
        return self.lam * sums


def make_regularizer(
    name: str, lam: float, weights: tuple[float, ...], kernels: ImageKernels, like: Tensor
) -> Regularizer:
    if name in ("itv", "atv"):
        return Variation(lam, Differences(weights, name == "itv"), kernels)
    return Norm(lam, LossKind[name.upper()], kernels, like)
