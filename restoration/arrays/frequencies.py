"""The frequencies of torch's real 2-D FFT, and the power that an image's gradients have at them."""

import math

import numpy as np
from torch import Tensor

from restoration.arrays.transfers import uploaded


def frequencies(grid: tuple[int, ...], like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the vertical and horizontal frequencies of torch's real FFT on that grid, in cycles per pixel."""
    return uploaded(np.fft.fftfreq(grid[0]), like)[:, None], uploaded(np.fft.rfftfreq(grid[1]), like)


def gradient_power(down: Tensor, across: Tensor) -> Tensor:
    """Return the power of an image's gradients at these frequencies, relative to that of the image."""
    return 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())
