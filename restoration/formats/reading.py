"""Opening an image of any kind."""

import contextlib
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats.photos import read_photo
from restoration.formats.picture import MOST_SAMPLES, Picture, check_size, guess_axes
from restoration.formats.zarr_store import is_zarr, read_zarr

NPY_MAGIC = b"\x93NUMPY"
TIFF_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _NpyPixels:
    """Mapped anew for each slice, so that pages read earlier do not stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        mapped = self._map()
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def _map(self) -> np.ndarray:
        return np.load(self._path, mmap_mode="r", allow_pickle=False)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._map()[key])


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turns whatever a decoder raises on a bad file into one message that names the file."""
    logger = logging.getLogger("tifffile")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    except MemoryError:
        raise InputError(f"cannot read {path}: it does not fit in memory") from None
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: no such file") from None
    except InputError as error:
        raise InputError(f"cannot read {path}: {error}") from None
    except PermissionError:
        raise InputError(f"cannot read {path}: permission denied") from None
    except Exception as error:
        raise InputError(f"cannot read {path}: it is truncated, damaged or unsupported ({error})") from error
    finally:
        logger.disabled = was_disabled


def first_bytes(path: Path) -> bytes:
    if path.is_dir():
        raise InputError("it is a folder")
    with path.open("rb") as file:
        start = file.read(16)
    if not start:
        raise InputError("it is empty")
    return start


def open_picture(path: Path) -> Picture:
    """Read the header; the pixels of TIFF, Zarr and .npy files stay on disk until they are sliced."""
    with reading(path):
        if is_zarr(path):
            picture = read_zarr(path)
        elif (start := first_bytes(path)).startswith(NPY_MAGIC):
            pixels = _NpyPixels(path)
            check_size(pixels.shape, MOST_SAMPLES)
            picture = Picture(pixels, guess_axes(pixels.shape))
        elif start.startswith(TIFF_MAGIC):
            from restoration.formats.tiff import read_tiff

            picture = read_tiff(path)
        else:
            picture = read_photo(path)
        if picture.dtype.kind not in "uif" or 0 in picture.shape or not picture.shape:
            raise InputError(f"it holds {picture.dtype} values of shape {picture.shape}, which is not an image")
        return picture


def read_picture(path: Path) -> Picture:
    return load_pixels(open_picture(path), path)


def load_pixels(picture: Picture, path: Path) -> Picture:
    with reading(path):
        picture.pixels = np.asarray(picture.pixels[...])
    return picture
