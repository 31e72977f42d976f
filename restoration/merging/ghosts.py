"""Finds where a frame shows something that its target does not, such as a moving object or a satellite's trail."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import LARGE_PIXELS
from restoration.arrays.soft_masks import grown
from restoration.merging.filters import band, grey, median, resized, smoothed

# The difference is tested at a reduced size, on two scales. Each has the σ of its smoothing and of its window, and the
# ratios of squared difference to expected one at which trust begins to fall and at which it is gone. The coarse test
# averages fewer independent values, so noise alone reaches higher ratios there.
_SCALES = ((0.3, 1.3, 2.5, 4.5), (1.3, 1.6, 4.5, 8.0))
_BRIGHTNESS_STEPS = 8  # The noise is measured at this many levels of brightness.
_MOST_OVER_TYPICAL = 5  # No level's variance is taken to exceed the picture's median by more than this factor.


def agreement(difference: Tensor, target: Tensor, slack: float) -> Tensor:
    """Return a (1, 1, height, width) weight that is 1 where a frame agrees with its target, and 0 where it does not.

    `difference` is the frame less the target, with NaN where the frame has no data. It is compared with the frame's own
    median difference at that brightness, so no noise model is needed. `slack` is the share of the target's local
    contrast by which the frame may differ besides, through aliasing or a slightly different blur.
    """
    is_known = ~difference.sum(0, keepdim=True).isnan()
    factor = 4 if is_known.numel() > LARGE_PIXELS else 2
    size = tuple(math.ceil(side / factor) for side in difference.shape[2:])
    small, scene = resized(difference, size), grey(resized(target, size))
    gaps = small.sum(0, keepdim=True).isnan()
    small, brightness, doubt = small.nan_to_num_(), smoothed(scene, 1.5), torch.zeros_like(scene)
    for sigma, window, begin, end in _SCALES:
        found = smoothed(smoothed(small, sigma).square_().mean(0, keepdim=True), window)
        expected = _typical(found.masked_fill(gaps, torch.nan), brightness)
        expected.add_(smoothed(band(scene, sigma, sigma + 1).square_(), window), alpha=slack**2)
        doubt = doubt.maximum(found.div_(expected).nan_to_num_(0.0).sub_(begin).div_(end - begin).clamp_(0, 1))
    return resized(1 - smoothed(grown(doubt, 2), 1.0), difference.shape[2:]).clamp_(min=0).mul_(is_known)


def _typical(values: Tensor, brightness: Tensor) -> Tensor:
    """Return, for each pixel, the median of the values over all pixels of about its brightness."""
    step = values.numel() >> 15 | 1
    levels, order = brightness.reshape(-1)[::step].sort()
    size = max(len(levels) // _BRIGHTNESS_STEPS, 1)
    medians = values.reshape(-1)[::step][order].unfold(0, size, size).nanmedian(1).values
    overall = median(values)
    medians = medians.nan_to_num_(overall).clamp_(max=_MOST_OVER_TYPICAL * overall)
    steps = torch.bucketize(brightness, levels[size::size][: len(medians) - 1].contiguous())
    return functional.max_pool2d(medians[steps], 3, 1, 1)
