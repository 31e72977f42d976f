"""The phase term of kernel refinement: how sparse the gradients become under a filter with the kernel's phase.

The filter's gains are those of a Wiener filter, and are held fixed. If they followed the kernel, one that smooths the
noise away would always win.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.frequencies import frequencies, gradient_power
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.fitting.alternation import gradients_of, periodic_extension
from restoration.kernels.interface import fast_length

CELL = 24  # Pixels. A gradient is compared with the others in a square of this side, so that contrast cancels.
_NEGLIGIBLE = 0.05  # Fraction. A power this far below its reference has no meaningful logarithm or phase.
_NOISE_FLOOR = 8  # Noise variances. A squared gradient below this may be noise alone.
_SHARPER = 3  # Ratio. The Wiener filter takes the scene's squared gradients to be this multiple of the photo's.


class PhaseCost:
    """The cost of a kernel's phase on one image. Call `fix_gains` and `terms` in turn."""

    def __init__(self, image: GreyImage, side: int, noise: float) -> None:
        """Prepare for square kernels of that side. `noise` is the noise's standard deviation."""
        grey, reach = image.values, side // 2
        self._grid = tuple(fast_length(size + side) for size in grey.shape)
        self._spectrum, self._floor = torch.fft.rfft2(periodic_extension(grey, self._grid)), _NOISE_FLOOR * noise**2
        down, across = frequencies(self._grid, grey)
        scene_power = _SHARPER * gradients_of(grey).square().mean() + noise**2
        self._damping = gradient_power(down, across) * (noise**2 / scene_power) + 1e-6
        # A small kernel's transform is quicker as two matrix products than as an FFT.
        lags = torch.arange(-reach, reach + 1, device=grey.device)
        self._down, self._across = (torch.exp(-2j * math.pi * one) for one in (down * lags, lags[:, None] * across))
        self._twice = torch.where((across > 0) & (across < 0.5), 2, 1) / math.prod(self._grid)
        self._inner = tuple(slice(reach, reach + (size - side) // CELL * CELL + 1) for size in grey.shape)
        self._weights = functional.avg_pool2d(image.usable[self._inner][None], CELL)[0, :, None, :, None]
        self._filtered = self._spectrum

    def _transform(self, kernel: Tensor) -> Tensor:
        return self._down @ (kernel.to(self._across.dtype) @ self._across)

    def fix_gains(self, kernel: Tensor) -> None:
        """Set the filter's gains to those of the Wiener filter for this kernel."""
        size = self._transform(kernel).abs()
        self._filtered = self._spectrum * (size / size.square().add_(self._damping))

    def terms(self, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's sum of log squared gradients, relative to their mean, and the gradient of the total."""
        blur = self._transform(kernel)
        inverse_size = (
            (self._damping * _NEGLIGIBLE).addcmul_(blur.real, blur.real).addcmul_(blur.imag, blur.imag).rsqrt_()
        )
        phase = blur.mul_(inverse_size)
        turned = self._filtered * phase.conj()
        cost, by_pixel = self._sparsity(torch.fft.irfft2(turned, self._grid))
        by_phase = torch.fft.rfft2(by_pixel).conj() * self._filtered
        along = (by_phase.real * phase.real).addcmul_(by_phase.imag, phase.imag)  # A change of size counts for little.
        by_blur = by_phase.sub_(phase.mul_(along)).mul_(inverse_size.mul_(self._twice))
        return cost, (self._down.mH @ by_blur @ self._across.mH).real

    def _sparsity(self, picture: Tensor) -> tuple[Tensor, Tensor]:
        """Return each cell's cost in a filtered picture, and their gradient by that picture, which is overwritten."""
        x = picture[self._inner]
        falling, rising = x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]
        squares = falling.square().addcmul_(rising, rising).unflatten(1, (-1, CELL)).unflatten(0, (-1, CELL))
        means = _cell_means(squares)
        lifted, usual = squares.add_(_NEGLIGIBLE * means + self._floor), (1 + _NEGLIGIBLE) * means + self._floor
        cost = CELL**2 * self._weights * (_cell_means(lifted.log()) - usual.log())
        by_square = lifted.reciprocal_()
        by_square += _NEGLIGIBLE * _cell_means(by_square) - (1 + _NEGLIGIBLE) / usual
        by_square = by_square.mul_(2 * self._weights).view_as(falling)
        falling, rising = falling.mul_(by_square), rising.mul_(by_square)
        picture.zero_()
        x[1:, 1:] += falling
        x[:-1, :-1] -= falling
        x[1:, :-1] += rising
        x[:-1, 1:] -= rising
        return cost, picture


def _cell_means(cells: Tensor) -> Tensor:
    return cells.mean(1, keepdim=True).mean(3, keepdim=True)
