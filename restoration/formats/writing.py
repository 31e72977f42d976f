"""Encoding a restored image with the depth, layout and metadata of its source.

These functions write straight to the path that they are given. A job gives them a staging path from `safety.atomic`.
"""

import csv
import io
import shutil
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, warn
from restoration.formats.picture import Origin, Picture
from restoration.formats.pixels.depth import Depth, full_scale
from restoration.formats.safety.atomic import checked_file
from restoration.formats.table import WRITERS, ZARR, adapter

_TRIAL_SIDE = 8


class _Converted:
    """An array on disk whose pixels are converted to their final type as they are sliced."""

    def __init__(self, pixels: Any, depth: Depth) -> None:
        self._pixels, self._depth, self.shape, self.dtype = pixels, depth, pixels.shape, depth.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        return self._depth.quantize(self._pixels[key])


def _writer(path: Path) -> Any:
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"cannot write {path}: its name must end in one of {', '.join(WRITERS)}")
    return adapter(WRITERS[path.suffix.lower()].writer)


def _write(path: Path, picture: Picture) -> None:
    """Hand the format's writer an open file, or for Zarr the path of the folder to make."""
    writer = _writer(path)
    if _is_folder(path):
        writer.write(path, picture, path.name)
        return
    with checked_file(path) as file:
        writer.write(file, picture, path.name)


def _is_folder(path: Path) -> bool:
    return path.suffix.lower() in ZARR.suffixes


def of_type(like: Picture, dtype: Any) -> Picture:
    """Return the picture with blank pixels of that type, which take no memory."""
    return replace(like, pixels=np.broadcast_to(np.zeros((), dtype), like.shape))


def nearest_type(path: Path, like: Picture, dtype: Any) -> np.dtype[Any]:
    """Return the type closest to `dtype` in which the format of `path` can store this picture."""
    writer = _writer(path)
    return writer.stored_type(of_type(like, dtype), path.name) if hasattr(writer, "stored_type") else np.dtype(dtype)


def wanted_depth(like: Picture, dtype: str | None) -> Depth:
    """Return the output's type and scale, for the type that the user asked for, if any.

    A photo is rescaled to look the same in the new type. Any other image keeps its numbers, which may be counts.
    """
    if dtype is None:
        return Depth.of(like.dtype)
    return Depth.of(dtype) if like.origin is Origin.CAMERA else Depth(np.dtype(dtype), full_scale(like.dtype))


def check_format(path: Path, like: Picture, dtype: str | None = None) -> None:
    """Raise `InputError` if the format of `path` cannot store this picture, and warn of the metadata it would lose.

    The check encodes a small blank copy in memory, so it can be made before the work starts.
    """
    writer = _writer(path)
    try:
        stored = of_type(like, nearest_type(path, like, dtype or like.dtype))
        if dtype is not None and stored.dtype != dtype:
            raise InputError(f"it cannot hold {dtype} values; use .tif")
        small = [
            min(size, _TRIAL_SIDE) if axis in "YXQ" else size for axis, size in zip(like.axes, like.shape, strict=True)
        ]
        trial = replace(stored, pixels=np.zeros(small, stored.dtype))
        writer.write({} if _is_folder(path) else io.BytesIO(), trial, path.name)  # To zarr, a dict is a store.
    except Exception as error:
        raise InputError(f"cannot write {path}: {error}") from error
    kept = writer.keeps(stored, path.name)
    if lost := [name for name in ["alpha"] * like.has_alpha + like.metadata_names() if name not in kept]:
        warn(f"{path.name} cannot hold the input's {', '.join(lost)}")


def write_picture(path: Path, values: np.ndarray, like: Picture, depth: Depth | None = None) -> None:
    """Write `values` with the metadata of `like`, at the given depth or else at that of `like`.

    The values are floating point, on the scale that `deblur` returns, and have the shape and axes of `like`.
    """
    depth = depth or Depth.of(like.dtype)
    if (dtype := nearest_type(path, like, depth.dtype)) != depth.dtype and dtype.kind == "u":
        data = values[np.isfinite(values)]
        data = data[~like.no_data.marks(data * depth.scale)] if like.no_data else data
        low, high = (0, 1) if depth.scale > 1 else (data.min(initial=0), data.max(initial=1))
        mapping = "" if (low, high) == (0, 1) else f", with {low:.6g} as black and {high:.6g} as white"
        warn(f"{path.name} cannot hold {depth.dtype} values and is saved as {dtype}{mapping}; use .tif to keep them")
        values, depth, like = (values - low) / (high - low), Depth.of(dtype), replace(like, no_data=None)
    _write(path, replace(like, pixels=depth._replace(dtype=dtype).quantize(values)))


def write_stored(path: Path, stored: Any, like: Picture, depth: Depth) -> None:
    """Write pixels that are on the scale of `depth` already, a piece at a time if the format allows that."""
    if nearest_type(path, like, depth.dtype) != depth.dtype:
        write_picture(path, stored[...] / np.float32(depth.scale), like, depth)
        return
    pixels = stored if stored.dtype == depth.dtype else _Converted(stored, depth._replace(scale=1))
    _write(path, replace(like, pixels=pixels))


def write_copy(path: Path, source: Path) -> None:
    """Write the bytes of the file `source`, unchanged."""
    with source.open("rb") as old, checked_file(path) as new:
        shutil.copyfileobj(old, new)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table in UTF-8, in which no text can act as a spreadsheet's formula."""
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        csv.writer(file).writerows([_inert(cell) for cell in row] for row in (header, *rows))


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell
