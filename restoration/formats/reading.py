"""Opening an image file of any format, and reading its pixels."""

import codecs
import contextlib
import errno
import functools
import gzip
import logging
import stat
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats import records, table
from restoration.formats.picture import Picture, check_series
from restoration.formats.pixels.lazy import Mapped
from restoration.formats.safety.completeness import check_complete
from restoration.formats.safety.isolation import isolated

_MAGIC_BYTES = 256


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a bad file into one `InputError` that names the file."""
    logger = logging.getLogger("tifffile")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    except MemoryError:
        raise InputError(f"cannot read {path}: it does not fit in memory") from None
    except FileNotFoundError as error:
        cause = f"a file that it needs is missing ({error})" if path.exists() else "no such file"
        raise InputError(f"cannot read {path}: {cause}") from None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except PermissionError:
        raise InputError(f"cannot read {path}: permission denied") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno == errno.ELOOP:
            raise InputError(f"cannot read {path}: it is a symbolic link that leads back to itself") from None
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"cannot read {path}: it is truncated, damaged or unsupported ({cause})") from error
    finally:
        logger.disabled = was_disabled


def first_bytes(path: Path) -> bytes:
    """Return enough of the file's start to recognise its format, unpacked if the file is gzipped."""
    if not stat.S_ISREG(path.stat().st_mode):  # Opening a named pipe would wait for ever.
        raise InputError("it is a folder" if path.is_dir() else "it is a pipe, a socket or a device, and not a file")
    with (gzip.open if table.is_gzipped(path) else open)(path, "rb") as file:
        start = file.read(_MAGIC_BYTES)
    if not start:
        raise InputError("it is empty")
    return start


def format_of(path: Path) -> table.Format | None:
    """Return the file's format, or None if it is unknown. Raise `InputError` for a known one that is not read."""
    if table.is_zarr(path):
        return table.ZARR
    kind = table.recognise(path, first_bytes(path))
    if table.is_gzipped(path) and not (kind and kind.may_be_gzipped):
        raise InputError("it is gzipped, and only FITS and MRC are read so; unpack it with gunzip")
    if kind is None and path.suffix.lower() in table.UNREADABLE:
        raise InputError("it is {} file, which is not read here; {}".format(*table.UNREADABLE[path.suffix.lower()]))
    return kind


def files_of(path: Path) -> tuple[Path, ...]:
    """Return the absolute path of every file that this input is read from, with the input itself first.

    That is every file of an OME-TIFF set, and the folder of a Zarr store. No pixels are decoded, and an unreadable
    input gives only itself.
    """
    others: list[Path] = []
    with contextlib.suppress(InputError), warnings.catch_warnings(), reading(path):
        warnings.simplefilter("ignore")
        if (kind := format_of(path)) is not None and kind.reader == table.TIFF.reader:
            others = table.adapter("tiff.ome_sets").other_files(path)
    return path.absolute(), *others


def _opened(kind: table.Format, path: Path, series: int) -> Picture:
    """Run the format's reader. This is called in the isolated process."""
    if path.is_file() and kind != table.DICOM:  # A DICOM preamble may look like the start of any container.
        check_complete(path)
    return table.adapter(kind.reader).read(path, series)


def open_picture(path: Path, series: int | None = None) -> Picture:
    """Return the picture in a file. Where the format allows, its pixels stay on disk until `read_window` reads them.

    `series` picks one of several images in the file. Without it, the file must hold only one.
    """
    with reading(path):
        kind = format_of(path) or table.OTHERS
        if kind.library:
            require(kind.library, "large" if kind is table.ZARR else "formats")
        picture: Picture = isolated(functools.partial(_opened, kind, path, series or 0))
        check_series(series or 0, picture.series_count)
        if series is None and picture.series_count > 1:
            raise InputError(f"it holds {picture.series_count} separate images, and only one can serve here")
        if picture.dtype.kind not in "uif" or 0 in picture.shape or not picture.shape:
            raise InputError(f"it holds {picture.dtype} values of shape {picture.shape}, which is not an image")
        if len(picture.axes) != len(picture.shape) or "X" not in picture.axes:
            raise InputError(f"its axes, {picture.axes}, do not suit an image of shape {picture.shape}")
        picture.files = files_of(path)
        picture.tidy()
        return picture


def count_series(path: Path) -> int:
    """Return the number of separate images in a file. An unreadable file gives 1, and opening it will say why."""
    with contextlib.suppress(InputError), warnings.catch_warnings(), reading(path):
        warnings.simplefilter("ignore")
        if (kind := format_of(path)) is not None and kind.has_series:
            return open_picture(path, 0).series_count
    return 1


def read_picture(path: Path, series: int | None = None) -> Picture:
    """Return the picture in a file, with all its pixels in memory."""
    return load_pixels(open_picture(path, series), path)


def load_pixels(picture: Picture, path: Path) -> Picture:
    """Read all the pixels of an opened picture into memory, and return it."""
    picture.pixels = read_window(picture, path, ...)
    return picture


def read_record(path: Path) -> bytes:
    """Return the text of the record that an output holds, or of a JSON file. Raise `InputError` if there is none."""
    with reading(path):
        if not table.is_zarr(path) and first_bytes(path).removeprefix(codecs.BOM_UTF8).lstrip().startswith(b"{"):
            with path.open("rb") as file:
                return file.read(records.MOST_BYTES + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They would be about pixels that are not used.
        text = open_picture(path, 0).found_record
    if text is None:
        raise InputError(
            f"{path} holds no record of a restoration. Other programs drop it; .npy, .bmp and .pgm files have no room "
            "for one; and a photo that was left unchanged is a plain copy"
        )
    return text


def _sliced(pixels: Any, window: Any) -> np.ndarray:
    return np.asarray(pixels[window])


def read_window(picture: Picture, path: Path, window: Any) -> np.ndarray:
    """Return `picture.pixels[window]` as an array. Any decoder runs in the isolated process."""
    with reading(path):
        task = functools.partial(_sliced, picture.pixels, window)
        return task() if isinstance(picture.pixels, np.ndarray | Mapped) else isolated(task)
