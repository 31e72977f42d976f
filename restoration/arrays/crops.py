"""Choosing the part of a large image on which its parameters are estimated."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

Window = tuple[slice, ...]

CROP_PIXELS = 320**2  # The size of the crop on which λ is chosen.
ANALYSIS_PIXELS = 800**2  # The size of the crop on which the noise and the blur are estimated.
LARGE_PIXELS = 4 * 10**6  # From this size on, some quality is traded for time.
CACHED_ROWS = 64  # This many rows of a large image fit in the processor's cache together.
_ROWS_READ = 200  # About this many rows of a crop are read to measure its detail.
_LEAST_KNOWN = 0.7  # A crop is passed over if its share of known pixels is below this, relative to the fullest crop.


def candidate_windows(shape: Sequence[int], psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> list[Window]:
    """Return up to three windows along each axis, of about `pixels` pixels each and at least three PSFs wide.

    An image that is not much larger than that gives one window, which covers it.
    """
    sides: dict[int, int] = {}
    for done, axis in enumerate(np.argsort(shape).tolist()):
        even = round((pixels / math.prod(sides.values())) ** (1 / (len(shape) - done)))
        sides[axis] = min(shape[axis], max(even, 3 * psf_shape[axis]))
    if 1.5 * math.prod(sides.values()) >= math.prod(shape):
        return [tuple(slice(0, size) for size in shape)]
    starts = [sorted({(size - sides[axis]) * k // 6 for k in (1, 3, 5)}) for axis, size in enumerate(shape)]
    return [
        tuple(slice(start, start + sides[axis]) for axis, start in enumerate(corner))
        for corner in itertools.product(*starts)
    ]


def most_informative(crops: list[Tensor]) -> int:
    """Return the index of the crop at the upper quartile of detail, which is neither blank nor unusually busy.

    Crops that hold much less data than the others are passed over.
    """
    if len(crops) == 1:
        return 0

    def detail_and_coverage(crop: Tensor) -> Tensor:
        lag, crop = min(4, crop.shape[-1] // 2) or 1, crop[..., :: crop.shape[-2] // _ROWS_READ + 1, :]
        differences = (crop[..., lag:] - crop[..., :-lag]).abs()
        return torch.stack([differences.nanmean().nan_to_num(-1), 1 - crop.isnan().float().mean()])

    details, coverages = torch.stack([*map(detail_and_coverage, crops)], 1).tolist()
    order = sorted(range(len(crops)), key=details.__getitem__)
    order = [index for index in order if details[index] > 0] or order
    fullest = max(coverages[index] for index in order)
    order = [index for index in order if coverages[index] >= _LEAST_KNOWN * fullest]
    return order[len(order) * 3 // 4]


def spread_over(frames: list[int]) -> list[int]:
    """Return the first, middle and last of a time-lapse's frames, from which its parameters are estimated."""
    return sorted({frames[0], frames[len(frames) // 2], frames[-1]})


def informative_window(image: Tensor, psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> Window:
    """Return the (depth, height, width) window of the image's most informative crop."""
    windows = candidate_windows(image.shape[1:], psf_shape, pixels)
    return windows[most_informative([image[:, *window] for window in windows])]


def informative_crop(image: Tensor, psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> Tensor:
    """Return the most informative crop of a (channels, depth, height, width) image."""
    return image[:, *informative_window(image, psf_shape, pixels)].contiguous()


def relative_to(window: Sequence[slice], outer: Sequence[slice]) -> Window:
    """Return the window counted from the corner of an outer one."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, outer, strict=True))
