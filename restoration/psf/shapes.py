"""Make the weights of geometric PSFs, not yet normalised. Sizes are in pixels, and the centre is at size // 2."""

import math

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
LARGEST_SPEC = 4097


def _offsets(size: float) -> Array:
    """Return each pixel's offset from the centre, along a side of this size."""
    if not 1 <= size <= LARGEST_SPEC or size != int(size):
        raise ValueError(f"its size must be a whole number of pixels from 1 to {LARGEST_SPEC}")
    return np.arange(int(size), dtype=np.float64) - int(size) // 2


def _offsets_within(radius: float) -> Array:
    """Return the offsets along the shortest odd side that reaches `radius` pixels from its centre."""
    if radius > LARGEST_SPEC // 2:
        raise ValueError(f"it would be wider than the limit of {LARGEST_SPEC} pixels")
    return _offsets(2 * math.ceil(radius) + 1)


def uniform(size: float) -> Array:
    """Return a square box blur."""
    return np.ones((len(_offsets(size)),) * 2)


def gaussian(sigma: float, size: float | None = None) -> Array:
    """Return a Gaussian of standard deviation `sigma`, cut off at 3 sigma unless the `size` of its side is given."""
    offsets = _offsets_within(3 * sigma) if size is None else _offsets(size)
    with np.errstate(over="ignore"):  # A tiny sigma rightly gives a single point.
        profile = np.exp(-0.5 * (offsets / sigma) ** 2)
    return np.outer(profile, profile)


def disk(radius: float) -> Array:
    """Return a defocus disk. A pixel on its rim is weighted by about the share of it that the disk covers."""
    offsets = _offsets_within(radius)
    return np.clip(radius + 0.5 - np.hypot(*np.ix_(offsets, offsets)), 0, 1)


def motion(length: float, degrees: float = 0.0) -> Array:
    """Return a line one pixel wide, at an angle anticlockwise from the horizontal as the image is displayed."""
    offsets = _offsets_within(length / 2)
    up, right = -offsets[:, None], offsets[None, :]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = right * cos + up * sin, up * cos - right * sin
    weights = np.clip((length + 1) / 2 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1)
    return np.where(weights > 1e-9, weights, 0)


def traced(path: Array, side: int) -> Array:
    """Return the (side, side) PSF of a point that stays equally long at each (down, right) offset in `path`."""
    path = (path + side // 2).clip(0, side - 1.001)
    (top, left), (down, right) = path.T.astype(int), path.T % 1
    weights = np.zeros(side * side)
    for row, row_share in ((top, 1 - down), (top + 1, down)):
        for column, column_share in ((left, 1 - right), (left + 1, right)):
            weights += np.bincount(row * side + column, row_share * column_share, side * side)
    return weights.reshape(side, side)


def covariance(weights: Array) -> Array:
    """Return the second moments of a PSF about its centroid, in pixels², with a row and a column for each of its axes.

    Negative weights count as zero.
    """
    return np.cov(np.indices(weights.shape).reshape(weights.ndim, -1), aweights=weights.clip(0).ravel(), ddof=0)


def convolved(first: Array, second: Array) -> Array:
    """Return the full convolution of two arrays. `scipy.signal` has this too, but takes a second to import."""
    from scipy import fft

    shape = np.add(first.shape, second.shape) - 1
    grid = [fft.next_fast_len(size, real=True) for size in shape]
    return np.asarray(fft.irfftn(fft.rfftn(first, grid) * fft.rfftn(second, grid), grid)[*map(slice, shape)])
