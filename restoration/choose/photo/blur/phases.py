"""How far a PSF's phase gathers a plane's slopes into few pixels.

The filter's gains are held fixed. If they followed the PSF, one that smooths the noise away would always win.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.choose.photo.blur.planes import Planes
from restoration.choose.photo.blur.sharpening import frequencies, laplacian, slopes_of, wrapped
from restoration.kernels.interface import fast_length

_CELL = 24  # A slope is weighed against the others in a square of this side.
_OF_CELL, _OF_NOISE = 0.05, 8  # A squared slope is as none below these shares of the cell's mean and the noise's.
_SHARPER = 3  # The scene's squared slopes over the plane's, as the Wiener filter takes them.
_NEAR_ZERO = 0.05  # Of the filter's damping. Where the PSF passes less, its phase means nothing.


class Gathering:
    def __init__(self, planes: Planes, side: int, noise: float) -> None:
        """For square PSFs of that side."""
        grey, reach = planes.grey, side // 2
        self._grid = tuple(fast_length(size + side) for size in grey.shape)
        self._spectrum, self._floor = torch.fft.rfft2(wrapped(grey, self._grid)), _OF_NOISE * noise**2
        down, across = frequencies(self._grid, grey)
        slope_power = _SHARPER * slopes_of(grey).square().mean() + noise**2
        self._damping = laplacian(down, across) * (noise**2 / slope_power) + 1e-6
        # A small PSF's transform is quicker as two products with waves than as an FFT.
        lags = torch.arange(-reach, reach + 1, device=grey.device)
        self._down, self._across = (torch.exp(-2j * math.pi * one) for one in (down * lags, lags[:, None] * across))
        self._twice = torch.where((across > 0) & (across < 0.5), 2, 1) / math.prod(self._grid)
        self._inner = tuple(slice(reach, reach + (size - side) // _CELL * _CELL + 1) for size in grey.shape)
        self._weights = functional.avg_pool2d(planes.usable[self._inner][None], _CELL)[0, :, None, :, None]
        self._filtered = self._spectrum

    def _transform(self, psf: Tensor) -> Tensor:
        return self._down @ (psf.to(self._across.dtype) @ self._across)

    def fix_gains(self, psf: Tensor) -> None:
        size = self._transform(psf).abs()
        self._filtered = self._spectrum * (size / size.square().add_(self._damping))

    def cost(self, psf: Tensor) -> tuple[float, Tensor]:
        """The sum of the logarithms of the squared slopes, each over the mean of its cell; and its gradient."""
        blur = self._transform(psf)
        inverse_size = (
            (self._damping * _NEAR_ZERO).addcmul_(blur.real, blur.real).addcmul_(blur.imag, blur.imag).rsqrt_()
        )
        phase = blur.mul_(inverse_size)
        turned = self._filtered * phase.conj()
        cost, by_pixel = self._spread(torch.fft.irfft2(turned, self._grid))
        by_phase = torch.fft.rfft2(by_pixel).conj() * self._filtered
        along = (by_phase.real * phase.real).addcmul_(by_phase.imag, phase.imag)  # A change of size counts for little.
        by_blur = by_phase.sub_(phase.mul_(along)).mul_(inverse_size.mul_(self._twice))
        return cost, (self._down.mH @ by_blur @ self._across.mH).real

    def _spread(self, picture: Tensor) -> tuple[float, Tensor]:
        """The cost, and its gradient by the picture, which is overwritten."""
        x = picture[self._inner]
        falling, rising = x[1:, 1:] - x[:-1, :-1], x[1:, :-1] - x[:-1, 1:]
        squares = falling.square().addcmul_(rising, rising).unflatten(1, (-1, _CELL)).unflatten(0, (-1, _CELL))
        means = _cell_means(squares)
        lifted, usual = squares.add_(_OF_CELL * means + self._floor), (1 + _OF_CELL) * means + self._floor
        cost = _CELL**2 * (self._weights * (_cell_means(lifted.log()) - usual.log())).cpu().double().sum().item()
        by_square = lifted.reciprocal_()
        by_square += _OF_CELL * _cell_means(by_square) - (1 + _OF_CELL) / usual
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
