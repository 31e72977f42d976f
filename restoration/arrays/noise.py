"""Robust statistics of a (channels, depth, height, width) image: its quantiles and its level of white noise."""

import math

import numpy as np
from torch import Tensor

from restoration.arrays.missing import block_means

MAD_TO_SIGMA = 1 / 0.6745  # The standard deviation of a normal distribution over its median absolute deviation.
_MOST_SAMPLES, _QUANTILE_SAMPLES = 1 << 18, 1 << 16  # Larger images are subsampled to about this many values.
_PATCH, _QUIET_SHARE = 16, 0.1  # The side of a patch in pixels, and the quantile of the patches that counts as quiet.
_QUIET_BIAS = 0.88  # In pure noise, that quantile of the patches' standard deviations is this share of σ.
_LEAST_KNOWN = 0.3  # A patch counts if this share of its differences involves no missing pixel.


def estimate_sigma(image: Tensor) -> float:
    """Return the standard deviation of white noise, from the median second difference along two axes.

    Missing pixels are ignored, and so are perfectly flat areas, which are clipped or synthetic.
    """
    # A small image goes to the host at once, which takes one wait for an accelerator instead of two.
    details, gain = image.cpu() if image.numel() <= _MOST_SAMPLES else image, 1.0
    for axis in (3, 2, 1):
        if image.shape[axis] >= 3 and gain < 6:
            shorter = details.diff(n=2, dim=axis)
            # Where many pixels are missing, a second axis would leave too few differences.
            if gain == 1 or (~shorter.isnan()).sum() >= min(500, shorter.numel()):
                details, gain = shorter, gain * math.sqrt(6)
    sizes = details.reshape(-1)[:: details.numel() // _MOST_SAMPLES | 1].abs()
    sample = sizes.detach().cpu().numpy()
    varying = sample[sample > 0]
    if gain == 1 or len(varying) <= np.count_nonzero(~np.isnan(sample)) // 4:
        return 0.0
    middle = (len(varying) - 1) // 2
    return float(np.partition(varying, middle)[middle]) / gain * MAD_TO_SIGMA


def quantiles(image: Tensor, *shares: float) -> list[float]:
    """Return the quantiles of a sample of the known pixels, or zeros if no pixel is known."""
    sample = image.reshape(-1)[:: image.numel() // _QUANTILE_SAMPLES | 1].cpu().numpy()
    sample = sample[~np.isnan(sample)]
    return np.quantile(sample, shares, method="nearest").tolist() if len(sample) else [0.0] * len(shares)


def quietest_sigma(image: Tensor) -> float:
    """Return the standard deviation of white noise in the smoothest patches.

    `estimate_sigma` mistakes fine texture for noise, but texture seldom covers a whole image.
    """
    if min(image.shape[2:]) < 2 + _PATCH:
        return estimate_sigma(image)
    variances = block_means(image.diff(n=2, dim=2).diff(n=2, dim=3).square_(), _PATCH, _LEAST_KNOWN) / 36
    if (variances := variances.cpu()).isnan().all():
        return estimate_sigma(image)
    return math.sqrt(quantiles(variances.where(variances > 0, math.nan), _QUIET_SHARE)[0]) / _QUIET_BIAS
