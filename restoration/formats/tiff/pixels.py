"""Which pages of a TIFF make up an image, and their pixels, which are read when they are sliced."""

import importlib.util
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
    """The pixels of one of tifffile's series, or of the part of an OME-TIFF set that one file holds."""

    path: Path
    companion: str | None  # The OME-XML, if it comes from a companion file.
    series: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    corner: tuple[int, ...]  # The index in the series at which these pixels begin.
    offset: int | None  # Their position in the file, if they are stored uncompressed and in one piece.
    byte_order: str

    def read(self, window: Window) -> np.ndarray:
        if self.offset is not None:
            stored = self.dtype.newbyteorder("<" if self.byte_order == "<" else ">")
            return Mapped(self.path, self.offset, self.shape, stored).read(window)
        is_whole = size_of(window) == self.shape
        window = tuple(slice(at + part.start, at + part.stop) for part, at in zip(window, self.corner, strict=True))
        with tifffile.TiffFile(self.path, omexml=self.companion) as file:
            series = file.series[self.series]
            is_large_part = is_whole and math.prod(series.shape) <= 16 * math.prod(self.shape)
            if is_large_part or importlib.util.find_spec("zarr") is None:  # Only zarr decodes a part, and is optional.
                return series.asarray()[window]
            import zarr

            with series.aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[window])


def _is_in(file: tifffile.TiffFile, page: Any) -> bool:
    return page is not None and page.parent.filehandle.path == file.filehandle.path


def _is_attachment(page: Any) -> bool:
    return bool(page.is_reduced or page.is_mask)


def own_series(file: tifffile.TiffFile, is_whole_set: bool) -> list[int]:
    """Return the numbers of the series that are images of this file, leaving out thumbnails and masks."""
    if file.is_ome:
        return [n for n, series in enumerate(file.series) if is_whole_set or any(_is_in(file, p) for p in series.pages)]
    return [n for n, series in enumerate(file.series) if n == 0 or not _is_attachment(series.keyframe)]


def _own_window(file: tifffile.TiffFile, series: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the corner and shape of this file's channels and time points. A stack split by planes is read whole."""
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    is_own = np.array([_is_in(file, page) for page in series.pages])
    corner, shape = [0] * len(series.shape), list(series.shape)
    if not is_own.all() and is_own.size == math.prod(leading):
        for axis, places in enumerate(is_own.reshape(leading).nonzero()):
            if series.axes[axis] != "Z":
                corner[axis], shape[axis] = int(places.min()), int(np.ptp(places)) + 1
    return tuple(corner), tuple(shape)


def pixels_of(file: tifffile.TiffFile, number: int, path: Path, companion: str | None) -> TiffPixels:
    """Return the lazy pixels of a series, after checking that the file or the set holds all of them."""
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
    """Raise `InputError` if a plane of this part of an OME-TIFF set is missing."""
    check_size(series.keyframe.chunks, MOST_SAMPLES_AT_ONCE)
    leading = series.shape[: len(series.shape) - len(series.keyframe.shape)]
    is_there = np.array([page is not None for page in series.pages]).reshape(leading)
    if not is_there[tuple(slice(at, at + size) for at, size, _ in zip(corner, shape, leading, strict=False))].all():
        raise InputError("it is truncated, or some of its planes are in other files that are missing")


def _check_complete(file: tifffile.TiffFile, series: Any) -> None:
    """Raise `InputError` if the file holds fewer pixels than its tags or its description declare."""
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
