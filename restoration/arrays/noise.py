"""Measuring the noise."""

import math

import numpy as np
from torch import Tensor
from torch.nn import functional

_MEDIAN_OF_NORMAL = 0.6745
_MOST_SAMPLES, _QUANTILE_SAMPLES = 1 << 18, 1 << 16
_PATCH, _QUIET_SHARE, _QUIET_BIAS = 16, 0.1, 0.88  # In pure noise, that quantile of such patches is so much of σ.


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


def quantiles(image: Tensor, *shares: float) -> list[float]:
    """Of a sample of the known pixels; zeros if there are none."""
    sample = image.reshape(-1)[:: image.numel() // _QUANTILE_SAMPLES | 1].cpu().numpy()
    sample = sample[~np.isnan(sample)]
    return np.quantile(sample, shares, method="nearest").tolist() if len(sample) else [0.0] * len(shares)


def quietest_sigma(image: Tensor) -> float:
    """The noise in the smoothest patches. Texture, which `estimate_sigma` takes for noise, is seldom everywhere."""
    if min(image.shape[2:]) < 2 + _PATCH:
        return estimate_sigma(image)
    variances = functional.avg_pool2d(image.diff(n=2, dim=2).diff(n=2, dim=3).square_(), _PATCH) / 36
    return math.sqrt(quantiles(variances.where(variances > 0, math.nan), _QUIET_SHARE)[0]) / _QUIET_BIAS
