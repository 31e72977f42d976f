"""A blur problem laid on a periodic grid, where the blur and the differences are both diagonal under the FFT."""

import functools
import math

import numpy as np
from torch import Tensor

from restoration.kernels import plain
from restoration.model.operators import direct_taps, fast_grid, on_grid, pad_edges, valid_origin
from restoration.model.problem import Problem

_SMALL = 600**2  # In an image of up to so many values, one filter takes less time than compiling the fused FFT.
_MOST_NODES = 100  # The most PSFs of a field that are averaged.


def _mean_autocorrelation(psfs: np.ndarray) -> np.ndarray:
    """Return the mean autocorrelation of a stack of PSFs, or of an evenly spaced sample of them."""
    shape, axes = [2 * size - 1 for size in psfs.shape[1:]], (0, 1, 2)
    some = psfs[:: len(psfs) // _MOST_NODES + 1]
    power = sum(np.abs(np.fft.rfftn(psf, shape, axes)) ** 2 for psf in some) / len(some)
    return np.fft.fftshift(np.fft.irfftn(power, shape, axes))


class PeriodicGrid:
    """Holds the spectra of the blur and of the Laplacian on a grid that contains the scene.

    The scene fills the grid's leading corner, and the observation is the leading corner of its blur. For a PSF field
    the spectra are only approximate, which is enough for a start or a preconditioner.
    """

    def __init__(self, problem: Problem, is_for_start: bool = False) -> None:
        """Lay out the grid. With `is_for_start`, even a periodic problem is padded to a fast FFT size."""
        assert problem.model is not None
        model, like = problem.model, problem.start
        self.scene = tuple(like.shape[1:])
        periodic = not is_for_start and model.boundary == "periodic" and model.psf.weights.size > 1
        self.shape = self.scene if periodic else fast_grid(self.scene)
        self.origin = valid_origin(model.psf) if model.boundary == "unknown" else model.psf.centre
        kernels = problem.backend.image
        # One small filter is not worth compiling the fused FFT for, unless the blur needs that anyway.
        is_one_off = is_for_start and like.numel() <= _SMALL and direct_taps(model.psf, kernels) is not None
        self.fourier = (plain.fourier if is_one_off else kernels.fourier)(self.shape, like)
        self.blur = self.fourier.spectrum(on_grid(model.psf.weights, self.origin, self.shape, like))
        self.blur_power = self.blur.real.square().addcmul_(self.blur.imag, self.blur.imag)
        if model.psf.varies:  # The mean power over the nodes has none of the zeros that a single PSF's has.
            echoes = _mean_autocorrelation(model.psf.each)
            origin = tuple(size // 2 for size in echoes.shape)
            self.blur_power = self.fourier.spectrum(on_grid(echoes, origin, self.shape, like)).real.clamp(min=0)
        self._weights = problem.regularizer.weights

    @functools.cached_property
    def laplacian(self) -> Tensor:
        """The eigenvalues of ∇ᵀ∇."""
        depth, height, width = (
            (2 * weight * (math.pi * frequency).sin()).square()
            for weight, frequency in zip((0.0, 0.0, *self._weights)[-3:], self.fourier.frequencies(), strict=True)
        )
        return depth + height + width

    def padding(self, image: Tensor) -> list[tuple[int, int]]:
        """Return the margins that extend an image to the grid."""
        return [(0, period - size) for period, size in zip(self.shape, image.shape[1:], strict=True)]

    def spread(self, image: Tensor) -> Tensor:
        """Return the image extended over the whole grid by its edge values."""
        return pad_edges(image, self.padding(image))
