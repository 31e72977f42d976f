"""Whether a part of a soft picture is in focus. The map's windows are too wide to see a small or smooth subject."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from torch import Tensor

_FINE, _COARSE = (0.5, 0.75), (1.2, 1.92)  # Each band lies between two Gaussians of these σ.
_ENOUGH_PIXELS, _TILE = 10**6, 64
_BLOCK, _QUIET, _FAINTEST = 16, 0.2, 0.004  # The quietest fifth of the blocks show the noise.
_DEAD = 1e-4  # Blocks with less are clipped, or filled in under a black bar, and show none.
# From 85 generated shots: nine in ten portraits pass this in a tenth of their blocks, and one in ten defocused photos.
_CRISP, _LEAST_SHARE = 0.31, 0.1
_BOLD, _LEAST_BOLD_SHARE = 0.01, 0.03  # A camera's grain can pass for crisp detail, but is fainter than this.


def _tiles(grey: np.ndarray) -> np.ndarray:
    """All of a small picture as one, and of a large one a sample."""
    gap = int(math.sqrt(grey.size / _ENOUGH_PIXELS) * _TILE)
    if gap <= _TILE or min(grey.shape) < _TILE:
        return grey[None]
    return sliding_window_view(grey, (_TILE, _TILE))[::gap, ::gap].reshape(-1, _TILE, _TILE)


def has_crisp_part(plane: Tensor, must_be_bold: bool = False) -> bool:
    """By the finest detail over the next coarser, in a grey picture on [0, 1]."""
    grey = _tiles(plane.cpu().numpy())

    def energy(inner: float, outer: float) -> np.ndarray:
        band = ndimage.gaussian_filter(grey, (0, inner, inner)) - ndimage.gaussian_filter(grey, (0, outer, outer))
        return ndimage.uniform_filter(band**2, (1, _BLOCK, _BLOCK))[:, :: _BLOCK // 2, :: _BLOCK // 2]

    fine, coarse = energy(*_FINE), energy(*_COARSE)
    is_live = fine > _DEAD**2
    noise = np.quantile(fine[is_live], _QUIET) if is_live.any() else 0
    is_crisp = fine - 2 * noise > _CRISP**2 * (coarse + noise + _FAINTEST**2)
    is_grain = fine > 2 * coarse
    if must_be_bold:
        return bool(np.mean(is_crisp & ~is_grain & (fine - 2 * noise > _BOLD**2)) > _LEAST_BOLD_SHARE)
    return bool(np.mean(is_crisp & ~is_grain) > _LEAST_SHARE)
