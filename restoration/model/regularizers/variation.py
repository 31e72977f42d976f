"""Total variation, λ·Σ‖∇x‖ (Rudin, Osher and Fatemi, 1992). It favours flat areas with sharp edges."""

import math

from torch import Tensor

from restoration.kernels.interface import Differences
from restoration.kernels.plain import add_gradient_adjoint, gradient
from restoration.model.regularizers.base import Form
from restoration.model.regularizers.convex import TransformNorm


class Variation(TransformNorm):
    """The norm of forward differences, which are zero at the last index of each axis."""

    forms = frozenset({Form.TOTAL_VARIATION, Form.TRANSFORM_NORM, Form.SUBGRADIENT})
    has_gradients = True

    @property
    def differences(self) -> Differences:
        """The description of this total variation that the fused kernels take."""
        return Differences(self.weights, self.isotropic)

    @property
    def square_norm(self) -> float:
        return self.differences.square_norm

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        if self.lam_map is not None:  # The fused kernels take only one λ.
            return super().evaluate(x, smoothing, slope)
        return self.kernels.total_variation(x, self.differences, self.lam, smoothing, slope)

    def transform(self, x: Tensor) -> Tensor:
        return gradient(x, self.weights)

    def add_adjoint(self, p: Tensor, out: Tensor) -> Tensor:
        return add_gradient_adjoint(p, self.weights, out)

    def unreachable(self, image: Tensor) -> Tensor:
        return image.mean(self.axes, keepdim=True).expand_as(image)

    def cancel(self, p: Tensor, image: Tensor) -> Tensor:
        p = p.clone()
        for axis in reversed(self.axes):  # A running sum undoes the differences along one axis, except for the mean.
            mean = image.mean(axis, keepdim=True)
            p[axis] += (image - mean).cumsum(axis) / self.weights[axis]
            image = mean
        return p


class Isotropic(Variation):
    """Total variation with one 2-norm at each pixel, over all axes and channels."""

    isotropic = couples_channels = takes_complex = True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 5 * math.sqrt(channels)


class Anisotropic(Variation):
    """Total variation as the sum of the absolute differences."""

    isotropic = False

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 4
