"""The PSFs that a spec can name, and that of any path, before they are normalised."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
LARGEST_SPEC = 4097


def _offsets(size: float) -> Array:
    if size != int(size) or not 1 <= size <= LARGEST_SPEC:
        raise ValueError(f"its size must be a whole number of pixels from 1 to {LARGEST_SPEC}")
    return np.arange(int(size), dtype=np.float64) - int(size) // 2


def uniform(size: float) -> Array:
    return np.ones((len(_offsets(size)),) * 2)


def gaussian(sigma: float, size: float | None = None) -> Array:
    profile = np.exp(-0.5 * (_offsets(2 * math.ceil(3 * sigma) + 1 if size is None else size) / sigma) ** 2)
    return np.outer(profile, profile)


def disk(radius: float) -> Array:
    """Rim pixels count by about the part of them that the disk covers."""
    offsets = _offsets(2 * math.ceil(radius) + 1)
    return np.clip(radius + 0.5 - np.hypot(*np.ix_(offsets, offsets)), 0, 1)


def motion(length: float, degrees: float = 0.0) -> Array:
    """A line one pixel wide, anticlockwise from the horizontal as the image is displayed."""
    offsets = _offsets(2 * math.ceil(length / 2) + 1)
    up, right = -offsets[:, None], offsets[None, :]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = right * cos + up * sin, up * cos - right * sin
    weights = np.clip((length + 1) / 2 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1)
    return np.where(weights > 1e-9, weights, 0)


def traced(path: Array, side: int) -> Array:
    """The PSF of a point that dwells equally long at each of these (down, right) offsets."""
    path = (path + side // 2).clip(0, side - 1.001)
    (top, left), (down, right) = path.T.astype(int), path.T % 1
    weights = np.zeros(side * side)
    for row, row_share in ((top, 1 - down), (top + 1, down)):
        for column, column_share in ((left, 1 - right), (left + 1, right)):
            weights += np.bincount(row * side + column, row_share * column_share, side * side)
    return weights.reshape(side, side)


def convolved(first: Array, second: Array) -> Array:
    """In full. `scipy.signal` has this, but takes a second to import."""
    from scipy import fft

    shape = np.add(first.shape, second.shape) - 1
    grid = [fft.next_fast_len(size, real=True) for size in shape]
    return np.asarray(fft.irfftn(fft.rfftn(first, grid) * fft.rfftn(second, grid), grid)[*map(slice, shape)])
