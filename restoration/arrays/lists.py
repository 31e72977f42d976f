"""Arguments that may be given as a list, with one entry for each image of a batch."""

import math
import numbers
from typing import Any

from restoration.arrays.layout import Layout
from restoration.errors import InputError


def _rank(psf: Any) -> int:
    """Return a PSF's number of spatial axes, not counting the two leading axes of a torch convolution kernel."""
    shape = tuple(getattr(psf, "shape", ()))
    return len(shape) - 2 * (len(shape) > 3)


def stride_for(count: int, layout: Layout) -> int | None:
    """Return how many consecutive images share each of `count` entries, or None if that count fits no rule.

    There may be one entry for each image, or one for each index along the batch's first axis.
    """
    sizes = [layout.shape[axis] for axis in layout.batch_axes] or [1]
    return math.prod(sizes) // count if count in (math.prod(sizes), sizes[0]) else None


def listed_psfs(psf: Any, shape: tuple[int, ...], channel_axis: int | None) -> list[Any] | None:
    """Return the argument as a list of PSFs, or None if it is a single PSF.

    Nested lists of numbers are a single PSF. So is a list of planes whose length does not match the batch.
    """
    if getattr(psf, "ndim", 0) == 4 and psf.shape[0] > 1 and psf.shape[1] == 1:  # Kernels for conv2d have this shape.
        return [one[0] for one in psf]
    if (
        not isinstance(psf, list | tuple)
        or not psf
        or all(isinstance(one, list | tuple | numbers.Number) for one in psf)
    ):
        return None
    if not all(hasattr(one, "shape") for one in psf) or len({tuple(one.shape) for one in psf}) > 1:
        return list(psf)
    if _rank(psf[0]) == 0:
        return None
    layout = Layout.of(shape, min(_rank(psf[0]), len(shape)), channel_axis)
    return list(psf) if psf[0].ndim > 2 or (layout.batch_axes and stride_for(len(psf), layout)) else None


def listed_lams(lam: Any) -> list[Any] | None:
    """Return the argument as a list of λ values, or None if it is a single value."""
    is_listed = isinstance(lam, list | tuple) or (getattr(lam, "ndim", 0) == 1 and len(lam) > 1)
    return list(lam) if is_listed else None


def checked_stride(entries: list[Any], what: str, layout: Layout) -> int:
    """Return `stride_for` these entries, or raise an `InputError` that calls them `what`."""
    if not entries or (stride := stride_for(len(entries), layout)) is None:
        images = math.prod(layout.shape[axis] for axis in layout.batch_axes)
        raise InputError(f"the list of {what} has length {len(entries)}, but the batch has {images} images")
    return stride
