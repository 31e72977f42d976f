"""Arguments that may be given once for each image of a batch."""

import math
import numbers
from typing import Any

from restoration.arrays.layout import Layout
from restoration.errors import InputError


def _rank(psf: Any) -> int:
    shape = tuple(getattr(psf, "shape", ()))
    return len(shape) - 2 * (len(shape) > 3)


def stride_for(count: int, layout: Layout) -> int | None:
    """How many images share each of so many entries: one for each image, or for each along the batch's first axis."""
    sizes = [layout.shape[axis] for axis in layout.batch_axes] or [1]
    return math.prod(sizes) // count if count in (math.prod(sizes), sizes[0]) else None


def listed_psfs(psf: Any, shape: tuple[int, ...], channel_axis: int | None) -> list[Any] | None:
    """None if it is one PSF, as nested lists of numbers are, and a list of planes whose length is not the batch's."""
    if getattr(psf, "ndim", 0) == 4 and psf.shape[0] > 1 and psf.shape[1] == 1:  # As conv2d has its kernels.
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
    is_listed = isinstance(lam, list | tuple) or (getattr(lam, "ndim", 0) == 1 and len(lam) > 1)
    return list(lam) if is_listed else None


def checked_stride(entries: list[Any], what: str, layout: Layout) -> int:
    if not entries or (stride := stride_for(len(entries), layout)) is None:
        images = math.prod(layout.shape[axis] for axis in layout.batch_axes)
        raise InputError(f"the list of {what} has length {len(entries)}, but the batch has {images} images")
    return stride
