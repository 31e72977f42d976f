"""Total variation, λ·Σ‖∇x‖."""

import math
from typing import ClassVar

from torch import Tensor

from restoration.kernels.interface import Differences
from restoration.model.regularizers.base import Form, Regularizer


class Variation(Regularizer):
    forms = frozenset({Form.TOTAL_VARIATION, Form.SUBGRADIENT})
    has_gradients = True
    isotropic: ClassVar[bool]

    @property
    def differences(self) -> Differences:
        return Differences(self.weights, self.isotropic)

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        return self.kernels.total_variation(x, self.differences, self.lam, smoothing, slope)


class Isotropic(Variation):
    """One 2-norm over all axes and channels."""

    isotropic = takes_complex = True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 5 * math.sqrt(channels)


class Anisotropic(Variation):
    """The 1-norm."""

    isotropic = False

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 4
