"""Measuring the noise."""

import math

from torch import Tensor

_MEDIAN_OF_NORMAL = 0.6745
_MOST_SAMPLES = 1 << 18


def estimate_sigma(image: Tensor) -> float:
    """The noise's standard deviation, from the median size of second differences taken along every axis.

    Missing pixels and perfectly flat areas, which are clipped or synthetic, do not count.
    """
    details, gain = image, 1.0
    for axis in (3, 2, 1):
        if image.shape[axis] >= 3 and gain < 6:
            shorter = details.diff(n=2, dim=axis)
            # Among many missing pixels, few whole stencils are left.
            if gain == 1 or (~shorter.isnan()).sum() >= min(500, shorter.numel()):
                details, gain = shorter, gain * math.sqrt(6)
    sizes = details.reshape(-1)[:: details.numel() // _MOST_SAMPLES | 1].abs()
    sizes = sizes[~sizes.isnan()]
    varying = sizes[sizes > 0]
    if gain == 1 or len(varying) <= len(sizes) // 4:
        return 0.0
    return varying.median().item() / gain / _MEDIAN_OF_NORMAL
