"""Finds a part that is in focus in a mostly soft picture. The blur map's windows are too wide for a small subject."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from torch import Tensor

from restoration.blind.budget import OVERVIEW_PIXELS
from restoration.blind.constants import SMALL_AREA

_BANDS = (0.5, 0.75), (1.2, 1.92)  # σ in pixels. A fine and a coarser band, each a difference of two Gaussians.
_BLOCK = 16  # Pixels. Each band's energy is averaged over blocks of this side, which is less than a small subject's.
_BLANK = 1e-4  # Fraction of white. A block with less fine detail is clipped or filled in, so it shows no noise.
_IN_FOCUS = 0.31  # Fine over coarser amplitude. Of 85 generated photos, it told nine in ten portraits from defocus.
_MIN_AREA = 0.1  # Fraction of the blocks. Defocused photos seldom have more that pass this test by chance.
_GRAIN = 0.01  # Fraction of white. A camera's grain can pass for fine detail, but is fainter than this.


def has_focused_part(plane: Tensor, must_exceed_grain: bool = False) -> bool:
    """Return whether a tenth of a grey picture on [0, 1] has as much fine detail, for its contrast, as a sharp one.

    With `must_exceed_grain`, the detail must also be stronger than a camera's grain, and a smaller part suffices.
    """
    tiles = _sample_tiles(plane.cpu().numpy())

    def energy(inner: float, outer: float) -> np.ndarray:
        band = ndimage.gaussian_filter(tiles, (0, inner, inner)) - ndimage.gaussian_filter(tiles, (0, outer, outer))
        return ndimage.uniform_filter(band**2, (1, _BLOCK, _BLOCK))[:, :: _BLOCK // 2, :: _BLOCK // 2]

    fine, coarse = (energy(*band) for band in _BANDS)
    is_live = fine > _BLANK**2
    floor = np.quantile(fine[is_live], 0.2) if is_live.any() else 0  # The quietest blocks hold no detail.
    detail, one_level = fine - 2 * floor, 1 / 255
    is_focused = (detail > _IN_FOCUS**2 * (coarse + floor + one_level**2)) & (fine <= 2 * coarse)
    if must_exceed_grain:
        return bool(np.mean(is_focused & (detail > _GRAIN**2)) > SMALL_AREA)
    return bool(np.mean(is_focused) > _MIN_AREA)


def _sample_tiles(grey: np.ndarray) -> np.ndarray:
    """Return a (tiles, height, width) stack: a small picture whole, or evenly spread tiles of a large one."""
    side = 4 * _BLOCK
    gap = int(math.sqrt(grey.size / OVERVIEW_PIXELS) * side)
    if gap <= side or min(grey.shape) < side:
        return grey[None]
    return sliding_window_view(grey, (side, side))[::gap, ::gap].reshape(-1, side, side)
