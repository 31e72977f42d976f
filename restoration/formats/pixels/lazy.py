"""Pixels that stay on disk until they are sliced. They hold no open file, so they can go to another process."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restoration.formats.safety.completeness import check_reaches

Window = tuple[slice, ...]


def as_window(key: Any, shape: tuple[int, ...]) -> Window:
    """Return an index as one slice for each axis, each with an explicit start and stop."""
    key = () if key is Ellipsis else key if isinstance(key, tuple) else (key,)
    parts = (*key, *[slice(None)] * (len(shape) - len(key)))
    slices = (part if isinstance(part, slice) else slice(part, part + 1) for part in parts)
    return tuple(slice(*part.indices(size)[:2]) for part, size in zip(slices, shape, strict=True))


def size_of(window: Window) -> tuple[int, ...]:
    """Return the shape of a window."""
    return tuple(part.stop - part.start for part in window)


class LazyPixels:
    """The base of arrays that are read when they are sliced. A subclass gives `shape`, `dtype` and `read`."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, window: Window) -> np.ndarray:
        """Return the pixels of a window that has one slice for each axis."""
        raise NotImplementedError

    def __getitem__(self, key: Any) -> np.ndarray:
        numbered = [axis for axis, part in enumerate(key) if not isinstance(part, slice)] if type(key) is tuple else []
        return self.read(as_window(key, self.shape)).squeeze(tuple(numbered))


@dataclass(frozen=True)
class Mapped(LazyPixels):
    """An uncompressed, contiguous array in a file. It is mapped anew for each slice, so no pages stay in memory."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        check_reaches(self.path, self.offset + int(np.prod(self.shape, dtype=object)) * self.dtype.itemsize)

    def read(self, window: Window) -> np.ndarray:
        stored = np.memmap(self.path, self.dtype, "r", self.offset, self.shape)
        return stored[window].astype(self.dtype.newbyteorder("="), subok=False)


class Rearranged(LazyPixels):
    """A view of other pixels with their axes in `order`. Any axis that `order` leaves out must have length 1."""

    def __init__(self, pixels: Any, order: list[int]) -> None:
        self._pixels, self._order = pixels, order
        self.shape, self.dtype = tuple(pixels.shape[axis] for axis in order), pixels.dtype

    def read(self, window: Window) -> np.ndarray:
        parts, axes = dict(zip(self._order, window, strict=True)), range(len(self._pixels.shape))
        block = np.asarray(self._pixels[tuple(parts.get(axis, slice(0, 1)) for axis in axes)])
        return block.transpose(*self._order, *(axis for axis in axes if axis not in parts)).reshape(size_of(window))


def from_frames(window: Window, leading: int, dtype: Any, frame_at: Callable[[list[int]], np.ndarray]) -> np.ndarray:
    """Return a window of an array that is stored as one frame for each index along its first `leading` axes."""
    block = np.empty(size_of(window), dtype)
    for step in np.ndindex(*block.shape[:leading]):
        block[step] = frame_at([part.start + more for part, more in zip(window, step, strict=False)])[window[leading:]]
    return block
