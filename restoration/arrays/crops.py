"""Picking the part of a large image on which its settings are chosen."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

Window = tuple[slice, ...]

CROP_PIXELS = 320**2  # On which λ is chosen.
ANALYSIS_PIXELS = 800**2  # On which the noise and the blur are.
LARGE_PIXELS = 4 * 10**6  # In so many, time counts beside quality.
CACHED_ROWS = 64  # So many at a time stay in the cache.
_ROWS_READ = 200  # Of a crop, to tell its detail.


def candidate_windows(shape: Sequence[int], psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> list[Window]:
    """Up to 3 crops along each axis, of about `pixels` each; or the whole image, if it is not much larger."""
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
    """The crop at the upper quartile of detail: not blank, and not the one busy corner either."""
    if len(crops) == 1:
        return 0

    def detail(crop: Tensor) -> float:
        lag, crop = min(4, crop.shape[-1] // 2) or 1, crop[..., :: crop.shape[-2] // _ROWS_READ + 1, :]
        return (crop[..., lag:] - crop[..., :-lag]).abs().nanmean().nan_to_num(-1).item()

    details = [detail(crop) for crop in crops]
    order = sorted(range(len(crops)), key=details.__getitem__)
    order = [index for index in order if details[index] > 0] or order
    return order[len(order) * 3 // 4]


def spread_over(frames: list[int]) -> list[int]:
    """Those of a time-lapse among which the telling one is sought."""
    return sorted({frames[0], frames[len(frames) // 2], frames[-1]})


def informative_window(image: Tensor, psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> Window:
    windows = candidate_windows(image.shape[1:], psf_shape, pixels)
    return windows[most_informative([image[:, *window] for window in windows])]


def informative_crop(image: Tensor, psf_shape: Sequence[int], pixels: int = CROP_PIXELS) -> Tensor:
    return image[:, *informative_window(image, psf_shape, pixels)].contiguous()


# Former names. They go once nothing imports them.
most_telling, telling_window, telling_crop = most_informative, informative_window, informative_crop
JUDGED_PIXELS = ANALYSIS_PIXELS
