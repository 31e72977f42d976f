"""Whether a part of a soft picture is in focus. The map's windows are too wide to see a small or smooth subject."""

import numpy as np
from scipy import ndimage
from torch import Tensor

_FINE, _COARSE = (0.5, 0.75), (1.2, 1.92)  # Each band lies between two Gaussians of these σ.
_BLOCK, _QUIET, _FAINTEST = 16, 0.2, 0.004  # The quietest fifth of the blocks show the noise.
# From 85 generated shots: nine in ten portraits pass this in a tenth of their blocks, and one in ten defocused photos.
_CRISP, _LEAST_SHARE = 0.31, 0.1


def has_crisp_part(plane: Tensor) -> bool:
    """By the finest detail over the next coarser, in a grey picture on [0, 1]."""
    grey = plane.cpu().numpy()

    def energy(inner: float, outer: float) -> np.ndarray:
        band = ndimage.gaussian_filter(grey, inner) - ndimage.gaussian_filter(grey, outer)
        return ndimage.uniform_filter(band**2, _BLOCK)[:: _BLOCK // 2, :: _BLOCK // 2]

    fine, coarse = energy(*_FINE), energy(*_COARSE)
    noise = np.quantile(fine, _QUIET)
    return bool(np.mean(fine - 2 * noise > _CRISP**2 * (coarse + noise + _FAINTEST**2)) > _LEAST_SHARE)
