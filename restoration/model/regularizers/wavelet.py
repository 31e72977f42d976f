"""Sparsity of translation-invariant wavelet coefficients. It keeps texture that total variation flattens.

The penalty is the 1-norm of the detail coefficients of a periodic orthonormal wavelet transform, averaged over all
shifts of the image (the cycle spinning of Coifman and Donoho, 1995). That average equals a weighted norm of the
undecimated transform, which exists for an image of any size.
"""

import itertools
import math
from functools import cached_property, reduce

import torch
from torch import Tensor

from restoration.model.regularizers.base import Form
from restoration.model.regularizers.convex import TransformNorm

LEVELS = 2
# Daubechies' low-pass filter with two vanishing moments (db2), scaled to sum to 1, and its quadrature mirror.
_LOW_PASS = tuple((whole + sign * math.sqrt(3)) / 8 for whole, sign in ((1, -1), (3, -1), (3, 1), (1, 1)))
_HIGH_PASS = tuple((-1) ** index * tap for index, tap in enumerate(reversed(_LOW_PASS)))


class Wavelet(TransformNorm):
    """The detail bands of the undecimated db2 transform, with one 2-norm over the channels of each coefficient."""

    forms, best_form = frozenset({Form.TRANSFORM_NORM, Form.SUBGRADIENT}), Form.TRANSFORM_NORM
    couples_channels = takes_complex = True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 8 * math.sqrt(channels)

    @property
    def square_norm(self) -> float:
        return 1.0  # Together with the coarsest approximation, the bands form a Parseval frame.

    @property
    def radius(self) -> Tensor:
        return self._band_weights * self.local_lam

    @cached_property
    def _band_weights(self) -> Tensor:
        """The weight of each band, at which the sum equals the mean over shifts of the orthonormal transform's."""
        rank = len(self.axes)
        weights = [2 ** (-level * rank / 2) for level in range(1, LEVELS + 1) for _ in range(2**rank - 1)]
        return self.like.new_tensor(weights).view(-1, 1, 1, 1, 1)

    @cached_property
    def _responses(self) -> Tensor:
        """The frequency response of each detail band, finest first, on the grid of `torch.fft.rfftn`."""
        bands, approximation = [], self.like.new_ones(1, 1, 1, 1)
        for level in range(LEVELS):
            pairs = [[self._response(taps, axis, 2**level) for taps in (_LOW_PASS, _HIGH_PASS)] for axis in self.axes]
            approximation, *details = [reduce(torch.mul, one, approximation) for one in itertools.product(*pairs)]
            bands += details
        return torch.stack(bands)

    def _response(self, taps: tuple[float, ...], axis: int, stride: int) -> Tensor:
        """Return the frequency response of a filter along one axis, whose taps lie `stride` pixels apart."""
        size = self.like.shape[axis]
        kernel = self.like.new_zeros(size)
        peak = taps.index(max(taps, key=abs))  # This tap lies on the pixel, so that a map of λ lines up.
        for index, tap in enumerate(taps):
            kernel[(index - peak) * stride % size] += tap
        return (torch.fft.rfft if axis == -1 else torch.fft.fft)(kernel).view(-1, *[1] * (-1 - axis))

    def _to_image(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, [self.like.shape[axis] for axis in self.axes], self.axes)

    def transform(self, x: Tensor) -> Tensor:
        return self._to_image(torch.fft.rfftn(x, dim=self.axes) * self._responses)

    def add_adjoint(self, p: Tensor, out: Tensor) -> Tensor:
        return out.add_(self._to_image(torch.fft.rfftn(p, dim=self.axes).mul_(self._responses.conj()).sum(0)))

    def magnitude(self, coefficients: Tensor) -> Tensor:
        return coefficients.abs() if len(self.like) == 1 else coefficients.square().sum(1, keepdim=True).sqrt_()

    def unreachable(self, image: Tensor) -> Tensor:
        return image.mean(self.axes, keepdim=True).expand_as(image)

    def cancel(self, p: Tensor, image: Tensor) -> Tensor:
        power = self._responses.abs().square().sum(0)
        power.view(-1)[0] = math.inf  # No band responds to the mean.
        return p - self._to_image(torch.fft.rfftn(image, dim=self.axes) / power * self._responses)
