"""Putting axes in the order that a reader promises or a writer needs, without loading the pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from restoration.formats.picture import Origin, Picture
from restoration.formats.pixels.lazy import Rearranged

_BLOCK_SIDE = 2048
# The axes that are known not to be depth, with tifffile's letters and OME's names. Q is an axis of unknown meaning.
EXTRA_AXES = {"P": "phase", "E": "lambda", "A": "angle", "R": "tile", "H": "lifetime", "L": "other"}
LEADING = "QTZC" + "".join(EXTRA_AXES)  # The axes that come before Y and X.


def named(axes: Sequence[str]) -> str:
    """Return the axis letters, with Q in the place of each one that this package does not know."""
    return "".join(axis if axis in (*LEADING, *"YXS") else "Q" for axis in axes)


def arranged(picture: Picture, *groups: str) -> Picture:
    """Return the picture with its axes sorted into these groups of letters. Within a group they keep their order."""

    def rank(axis: int) -> int:
        return next(place for place, group in enumerate(groups) if picture.axes[axis] in group)

    order = sorted(range(len(picture.axes)), key=rank)
    if order == sorted(order):
        return picture
    return replace(picture, pixels=Rearranged(picture.pixels, order), axes="".join(picture.axes[k] for k in order))


def with_unknown_as(axes: str, names: str) -> str:
    """Return the axes with each Q, starting from the last, replaced by the first of `names` that is still free."""
    free = [name for name in names if name not in axes]
    return "".join([free.pop(0) if axis == "Q" and free else axis for axis in axes[::-1]][::-1])


def _blocks(picture: Picture) -> Iterator[tuple[slice, ...]]:
    """Yield windows that cover the picture, each small enough to hold in memory."""
    sides = [_BLOCK_SIDE if axis in "YXS" else 1 for axis in picture.axes]
    for place in np.ndindex(*(-(-size // side) for size, side in zip(picture.shape, sides, strict=True))):
        yield tuple(slice(index * side, (index + 1) * side) for index, side in zip(place, sides, strict=True))


def write_in_order(file: BinaryIO, offset: int, picture: Picture) -> None:
    """Write the bare pixels in C order from `offset` on, a block at a time.

    A memory map is not used, because a full disk would then kill the process instead of raising an error.
    """
    shape = picture.shape
    for window in _blocks(picture):
        block = np.ascontiguousarray(picture.pixels[window], picture.dtype)
        # From the last axis that the block covers only in part, its values are contiguous in the file.
        cut = max((axis for axis, size in enumerate(shape) if block.shape[axis] < size), default=0)
        for run in np.ndindex(*block.shape[:cut]):
            first = [part.start for part in window] + np.pad(np.array(run, int), (0, len(shape) - cut))
            file.seek(offset + block.itemsize * int(np.ravel_multi_index(tuple(first), shape)))
            file.write(block[run].data)


def squeezed(pixels: Any, axes: Sequence[str], **metadata: Any) -> Picture:
    """Return the picture of an instrument's array, without its axes of length 1, and with Y, X and S last."""
    axes = named(axes)
    kept = [place for place, size in enumerate(pixels.shape) if size > 1 or axes[place] in "YX"]
    kept.sort(key=lambda place: "YXS".find(axes[place]))
    view = Rearranged(pixels, kept)
    pixels = view[...] if isinstance(pixels, np.ndarray) else view
    return Picture(pixels, "".join(axes[place] for place in kept), origin=Origin.INSTRUMENT, **metadata)
