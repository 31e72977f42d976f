"""Which of a TIFF's pages make an image, and their pixels, read when they are sliced."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from restoration.errors import InputError
from restoration.formats.picture import MOST_SAMPLES, MOST_SAMPLES_AT_ONCE, check_size
from restoration.formats.pixels.lazy import LazyPixels, Mapped, Window, size_of


@dataclass(frozen=True, kw_only=True)
class TiffPixels(LazyPixels):
    path: Path
    companion: str | None  # OME-XML from a file of its own.
    series: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    corner: tuple[int, ...]  # Where it begins in the series.
    offset: int | None  # In the file, if it lies there in one plain piece.
    byte_order: str

    def read(self, window: Window) -> np.ndarray:
        if self.offset is not None:
            stored = self.dtype.newbyteorder("<" if self.byte_order == "<" else ">")
            return Mapped(self.path, self.offset, self.shape, stored).read(window)
        is_whole = size_of(window) == self.shape
        window = tuple(slice(at + part.start, at + part.stop) for part, at in zip(window, self.corner, strict=True))
        with tifffile.TiffFile(self.path, omexml=self.companion) as file:
            series = file.series[self.series]
            if is_whole and math.prod(series.shape) <= 16 * math.prod(self.shape):
                return series.asarray()[window]
            import zarr

            with series.aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[window])


def _is_in(file: tifffile.TiffFile, page: Any) -> bool:
    return page is not None and page.parent.filehandle.path == file.filehandle.path


def own_series(file: tifffile.TiffFile, is_whole_set: bool) -> list[int]:
    """Without thumbnails, and without the images that OME-XML lists but other files hold."""
    if file.is_ome:
        return [n for n, series in enumerate(file.series) if is_whole_set or any(_is_in(file, p) for p in series.pages)]
    return [n for n, series in enumerate(file.series) if n == 0 or not series.keyframe.is_reduced]


def _own_window(file: tifffile.TiffFile, series: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The corner and shape of this file's channels and time points. A stack split by planes is read whole."""
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    is_own = np.array([_is_in(file, page) for page in series.pages])
    corner, shape = [0] * len(series.shape), list(series.shape)
    if not is_own.all() and is_own.size == math.prod(leading):
        for axis, places in enumerate(is_own.reshape(leading).nonzero()):
            if series.axes[axis] != "Z":
                corner[axis], shape[axis] = int(places.min()), int(np.ptp(places)) + 1
    return tuple(corner), tuple(shape)


def pixels_of(file: tifffile.TiffFile, number: int, path: Path, companion: str | None) -> TiffPixels:
    series = file.series[number]
    check_size(series.shape, MOST_SAMPLES)
    is_spread = file.is_ome and not all(_is_in(file, page) for page in series.pages)
    corner, shape = _own_window(file, series) if is_spread and not companion else ((0,) * series.ndim, series.shape)
    if is_spread:
        _check_spread(series, corner, shape)
    else:
        _check_complete(file, series)
    return TiffPixels(
        path=path.resolve(),
        companion=companion,
        series=number,
        shape=shape,
        dtype=np.dtype(series.dtype),
        corner=corner,
        offset=None if is_spread else series.dataoffset,
        byte_order=file.byteorder,
    )


def _check_spread(series: Any, corner: tuple[int, ...], shape: tuple[int, ...]) -> None:
    check_size(series.keyframe.chunks, MOST_SAMPLES_AT_ONCE)
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    is_there = np.array([page is not None for page in series.pages]).reshape(leading)
    if not is_there[tuple(slice(at, at + size) for at, size, _ in zip(corner, shape, leading, strict=False))].all():
        raise InputError("it is truncated, or some of its planes are in other files that are missing")


def _check_complete(file: tifffile.TiffFile, series: Any) -> None:
    page = series.keyframe
    if series.dataoffset is None:
        check_size(page.chunks, MOST_SAMPLES_AT_ONCE)
        last = series.pages[-1]
        complete = last is not None and len(last.dataoffsets) >= math.prod(page.chunked)
        end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))) if complete else math.inf
    else:
        end = series.dataoffset + series.nbytes
    images = (file.imagej_metadata or {}).get("images", 0) / (page.samplesperpixel if page.dtype != np.uint8 else 1)
    declared = images or math.prod((file.shaped_metadata or [{}])[0].get("shape", [0])) / page.size
    if end > file.filehandle.size or (len(file.series) == 1 and declared > series.size / page.size):
        size = " × ".join(map(str, series.shape))
        raise InputError(f"it is truncated: it declares {size} values or more, and holds fewer")
