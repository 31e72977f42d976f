"""Small filters on (channels, 1, height, width) float32 images on the CPU, by OpenCV."""

import math
from collections.abc import Callable

import cv2
import numpy as np
import torch
from torch import Tensor

from restoration.arrays.missing import block_means, fill_missing

_WIDEST_DIRECT = 4  # Pixels. A Gaussian with a larger σ is applied at a reduced size.


def by_plane(function: Callable[[np.ndarray], np.ndarray], image: Tensor) -> Tensor:
    """Return the image with a function of a 2-D array applied to each channel."""
    planes = [function(plane) for plane in image[:, 0].contiguous().numpy()]
    return torch.from_numpy(np.stack(planes) if len(planes) > 1 else planes[0][None])[:, None]


def resized(image: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Return the image at that (height, width): averaged if that is smaller, and interpolated if it is larger."""
    if tuple(image.shape[2:]) == tuple(shape):
        return image
    method = cv2.INTER_AREA if shape[0] < image.shape[2] else cv2.INTER_LINEAR
    return by_plane(lambda plane: cv2.resize(plane, (shape[1], shape[0]), interpolation=method), image)


def smoothed(image: Tensor, sigma: float) -> Tensor:
    """Return the image, which must have no missing pixels, blurred by a Gaussian of that σ in pixels."""
    if sigma <= _WIDEST_DIRECT:
        return by_plane(lambda plane: cv2.GaussianBlur(plane, (0, 0), sigma, borderType=cv2.BORDER_REFLECT), image)
    factor = math.ceil(sigma / _WIDEST_DIRECT)
    small = resized(image, tuple(math.ceil(size / factor) for size in image.shape[2:]))
    return resized(smoothed(small, sigma / factor), image.shape[2:])


def band(image: Tensor, fine: float, coarse: float) -> Tensor:
    """Return the detail between two scales: the difference of the Gaussian blurs with those σ."""
    return smoothed(image, fine).sub_(smoothed(image, coarse))


def without_specks(image: Tensor) -> Tensor:
    """Return the median of each 3×3 neighbourhood, which removes hot pixels and most cosmic rays."""
    return by_plane(lambda plane: cv2.medianBlur(plane, 3), image)


def grey(image: Tensor, factor: int = 1) -> Tensor:
    """Return the mean of the channels at 1/factor of the size, with missing pixels filled in."""
    mean = image.mean(0, keepdim=True)
    return fill_missing(mean if factor == 1 else block_means(mean, factor))


def reduction(image: Tensor, side: int) -> int:
    """Return the least whole factor that reduces the image to the area of a square of that side."""
    return min(math.ceil(math.sqrt(image[0].numel()) / side), *image.shape[2:])


def median(values: Tensor) -> float:
    """Return the median of a sample of the values that are not NaN, or NaN if there are none."""
    return values.reshape(-1)[:: values.numel() >> 16 | 1].nanmedian().item()
