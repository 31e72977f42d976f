"""Pixels that hold no data, which are NaN everywhere inside the pipeline.

Masks, no-data values, transparency, dropped planes, padding and cosmic rays all become NaN. The loss ignores such
pixels. A statistic must be taken over the known pixels alone: `fill_missing` gives a starting point for a solver or a
filter, but its values have no noise and would bias any estimate.
"""

import torch
from torch import Tensor
from torch.nn import functional


def any_missing(image: Tensor) -> bool:
    """Return whether any pixel is NaN."""
    return bool(image.sum().isnan())


def may_have_missing(image: Tensor) -> bool:
    """Return whether to allow for NaN. On an accelerator that is always done, since asking would mean waiting."""
    return not image.is_cpu or any_missing(image)


def holds_no_data(image: Tensor) -> bool:
    """Return whether every pixel is NaN."""
    return any_missing(image) and bool(image.isnan().all())


def known_values(image: Tensor) -> Tensor:
    """Return the values that are not NaN as a flat tensor, or a single 0 if there are none."""
    known = image[~image.isnan()] if any_missing(image) else image.reshape(-1)
    return known if len(known) else image.new_zeros(1)


def block_means(
    image: Tensor, block: int | tuple[int, int], least_known: float = 0.0, ceil_mode: bool = False
) -> Tensor:
    """Return the mean of the known pixels in each (height, width) block of each plane.

    A block is NaN unless more than the share `least_known` of its pixels is known. `ceil_mode` keeps the incomplete
    blocks at the bottom and the right.
    """
    if not may_have_missing(image):
        return functional.avg_pool2d(image, block, ceil_mode=ceil_mode)
    sums, known = (
        functional.avg_pool2d(part, block, ceil_mode=ceil_mode)
        for part in (image.nan_to_num(0.0), (~image.isnan()).to(image.dtype))
    )
    return sums.div_(known).masked_fill_(known <= least_known, torch.nan)


def fill_missing(image: Tensor) -> Tensor:
    """Return a (channels, depth, height, width) image with each NaN replaced by the mean of its known neighbours.

    Larger holes are filled from ever coarser grids. An image without NaN is returned itself, not copied.
    """
    if not any_missing(image):
        return image
    if max(image.shape[1:]) == 1:
        return image.nan_to_num(0.0)
    # Weighting by 0 and 1 is several times as fast as indexing with a boolean mask.
    values, known = image.nan_to_num(0.0), torch.eq(image, image, out=torch.empty_like(image))
    filled = _tent(values).div_(_tent(known)).lerp_(values, known)
    if not any_missing(filled):
        return filled
    coarse = fill_missing(filled[:, ::2, ::2, ::2])
    if image.shape[1] == 1:  # On a single plane, trilinear interpolation takes three times as long.
        guess = functional.interpolate(coarse, image.shape[2:], mode="bilinear")
    else:
        guess = functional.interpolate(coarse[None], image.shape[1:], mode="trilinear")[0]
    return torch.where(filled.isnan(), guess, filled)


def _tent(image: Tensor) -> Tensor:
    """Return the image filtered by (1, 2, 1) along each spatial axis."""
    for axis in (1, 2, 3):
        if inner := image.shape[axis] - 1:
            smoothed = 2 * image
            smoothed.narrow(axis, 0, inner).add_(image.narrow(axis, 1, inner))
            smoothed.narrow(axis, 1, inner).add_(image.narrow(axis, 0, inner))
            image = smoothed
    return image
