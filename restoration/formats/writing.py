"""Saving a restored image in the depth, layout and metadata of its source."""

import csv
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require, warn
from restoration.formats import photos
from restoration.formats.depth import quantize, scaled
from restoration.formats.outputs import atomic
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture
from restoration.formats.zarr_store import create_zarr

TIFF_SUFFIXES = (".tif", ".tiff", ".btf")
SUFFIXES = (*photos.FORMATS, *TIFF_SUFFIXES, ".npy", ".zarr")


def fits_photo(like: Picture) -> bool:
    """Whether it is one grey or RGB plane."""
    sizes = dict(zip(like.axes, like.shape, strict=True))
    plane = sizes.get("Y", 1) * sizes["X"] * sizes.get("S", 1)
    return plane == math.prod(like.shape) and sizes.get("S", 1) - like.has_alpha in (1, 3)


def check_format(path: Path, like: Picture) -> None:
    suffix = path.suffix.lower()
    if suffix not in SUFFIXES:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(SUFFIXES)}")
    if suffix == ".zarr":
        require("zarr")
    if suffix in photos.FORMATS:
        if not fits_photo(like):
            raise InputError(f"{path} cannot hold an image of shape {like.shape}; use .tif, .npy or .zarr")
        longest = photos.LONGEST_SIDE.get(photos.FORMATS[suffix], MOST_SAMPLES_AT_ONCE)
        if math.prod(like.shape) > MOST_SAMPLES_AT_ONCE or max(like.shape) > longest:
            raise InputError(f"{path} cannot hold so large an image; use .tif or .zarr")


def write_picture(path: Path, values: np.ndarray, like: Picture) -> None:
    """`values` are floating point, on the scale that `deblur` returns, with the shape and axes of `like`."""
    suffix = path.suffix.lower()
    with atomic(path) as temporary:
        if suffix in photos.FORMATS:
            photos.write_photo(temporary, suffix, _as_photo(path, values, like), like)
        elif suffix in TIFF_SUFFIXES:
            from restoration.formats.tiff import write_tiff

            write_tiff(temporary, quantize(values, like.dtype), like)
        elif suffix == ".zarr":
            create_zarr(temporary, like)[...] = quantize(values, like.dtype)
        else:
            with temporary.open("wb") as file:
                np.save(file, quantize(values, like.dtype))


def write_stored(path: Path, stored: Any, like: Picture) -> None:
    """Copy a Zarr array of finished pixels to another format; to TIFF and .npy, a piece at a time."""
    suffix = path.suffix.lower()
    if suffix in photos.FORMATS:
        write_picture(path, scaled(stored[...]), like)
        return
    with atomic(path) as temporary:
        if suffix in TIFF_SUFFIXES:
            from restoration.formats.tiff import write_tiff

            write_tiff(temporary, stored, like, tiled=True)
            return
        np.lib.format.open_memmap(temporary, "w+", like.dtype, like.shape)
        for block in np.ndindex(*stored.cdata_shape):
            place = tuple(
                slice(index * size, (index + 1) * size) for index, size in zip(block, stored.chunks, strict=True)
            )
            np.lib.format.open_memmap(temporary, "r+")[place] = stored[place]


def _as_photo(path: Path, values: np.ndarray, like: Picture) -> np.ndarray:
    dtype, holds_alpha = photos.storable(like, path.suffix.lower())
    if "S" in like.axes:
        values = np.moveaxis(values, like.axes.index("S"), -1)
    values = values.reshape(-1, like.shape[like.axes.index("X")], values.shape[-1] if "S" in like.axes else 1)
    if like.has_alpha and not holds_alpha:
        warn(f"{path.name} cannot hold alpha, which is dropped; use .png or .tif to keep it")
        values = values[..., :-1]
    if dtype != like.dtype:
        low, high = min(values.min(), 0), max(values.max(), 1)
        mapping = "" if (low, high) == (0, 1) else f", with {low:.6g} as black and {high:.6g} as white"
        warn(f"{path.name} cannot hold {like.dtype} values and is saved as {dtype}{mapping}; use .tif to keep them")
        values = (values - low) / (high - low)
    return quantize(values[..., 0] if values.shape[2] == 1 else values, dtype)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows([_inert(cell) for cell in row] for row in (header, *rows))


def _inert(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
