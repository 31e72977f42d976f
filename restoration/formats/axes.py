"""Putting axes in the order that a reader promises or a writer needs, without loading the pixels."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np

from restoration.formats.picture import Picture

_BLOCK_SIDE = 2048


def named(axes: Sequence[str]) -> str:
    """With Q for every axis whose part we do not know."""
    return "".join(axis if axis in tuple("TZCYXS") else "Q" for axis in axes)


def full_key(key: Any, rank: int) -> tuple[Any, ...]:
    key = () if key is Ellipsis else key if isinstance(key, tuple) else (key,)
    return (*key, *[slice(None)] * (rank - len(key)))


class _Transposed:
    def __init__(self, pixels: Any, order: list[int]) -> None:
        self._pixels, self._order = pixels, order
        self.shape, self.dtype = tuple(pixels.shape[axis] for axis in order), pixels.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        key = full_key(key, len(self.shape))
        slices = [part if isinstance(part, slice) else slice(part, part + 1) for part in key]
        block = np.asarray(self._pixels[tuple(slices[axis] for axis in np.argsort(self._order))])
        return block.transpose(self._order)[tuple(slice(None) if isinstance(part, slice) else 0 for part in key)]


def arranged(picture: Picture, *groups: str) -> Picture:
    """With the axes of each group after those of the one before. Within a group they keep their order."""

    def rank(axis: int) -> int:
        return next(place for place, group in enumerate(groups) if picture.axes[axis] in group)

    order = sorted(range(len(picture.axes)), key=rank)
    if order == sorted(order):
        return picture
    return replace(picture, pixels=_Transposed(picture.pixels, order), axes="".join(picture.axes[k] for k in order))


def with_unknown_as(axes: str, names: str) -> str:
    """Each Q, from the last, takes the first of `names` that is free."""
    free = [name for name in names if name not in axes]
    return "".join([free.pop(0) if axis == "Q" and free else axis for axis in axes[::-1]][::-1])


def _blocks(picture: Picture) -> Iterator[tuple[slice, ...]]:
    """Windows that cover it, each small enough to hold in memory."""
    sides = [_BLOCK_SIDE if axis in "YXS" else 1 for axis in picture.axes]
    for place in np.ndindex(*(-(-size // side) for size, side in zip(picture.shape, sides, strict=True))):
        yield tuple(slice(index * side, (index + 1) * side) for index, side in zip(place, sides, strict=True))


def write_in_order(file: BinaryIO, offset: int, picture: Picture) -> None:
    """The bare pixels in C order, a block at a time. Through a memory map, a full disk would kill the process."""
    shape = picture.shape
    for window in _blocks(picture):
        block = np.ascontiguousarray(picture.pixels[window], picture.dtype)
        # Each run that begins at the last axis that the block cuts lies in one piece in the file.
        cut = max((axis for axis, size in enumerate(shape) if block.shape[axis] < size), default=0)
        for run in np.ndindex(*block.shape[:cut]):
            first = [part.start for part in window] + np.pad(np.array(run, int), (0, len(shape) - cut))
            file.seek(offset + block.itemsize * int(np.ravel_multi_index(tuple(first), shape)))
            file.write(block[run].data)


def squeezed(pixels: np.ndarray, axes: str, **metadata: Any) -> Picture:
    """An instrument's array, without its axes of length 1, and with Y and X last."""
    kept = [(axis, size) for axis, size in zip(named(axes), pixels.shape, strict=True) if size > 1 or axis in "YX"]
    pixels, axes = pixels.reshape([size for _, size in kept]), "".join(axis for axis, _ in kept)
    picture = arranged(Picture(pixels, axes, is_measurement=True, **metadata), "QTZC", "Y", "X", "S")
    return replace(picture, pixels=picture.pixels[...])
