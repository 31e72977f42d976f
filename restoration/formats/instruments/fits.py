"""FITS, through Astropy. Rows keep the file's order, so a PSF from a FITS file and the header's WCS still fit."""

import gzip
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_series, check_size
from restoration.formats.pixels.axes import LEADING, arranged
from restoration.formats.table import is_gzipped

_HEADER, _RECORD = "FITS header", 2880
_OF_THE_OLD_PIXELS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def _fits() -> Any:
    return require("astropy.io.fits", "formats")


def read(path: Path, series: int) -> Picture:
    with path.open("rb") as file, _fits().open(file, memmap=False) as units:
        _check_complete(path, units)
        images = [unit for unit in units if unit.is_image and unit.shape]
        check_series(series, len(images))
        image = images[series]
        check_size(image.shape, MOST_SAMPLES_AT_ONCE)
        pixels, header = np.asarray(image.data), image.header.copy()
        if image is not units[0]:
            header.extend(units[0].header, unique=True)
        has_tables = any(not unit.is_image for unit in units)
    axes = "CYX" if pixels.ndim == 3 and len(pixels) == 3 else ("Q" * pixels.ndim + "YX")[-pixels.ndim :]
    extras = {_HEADER: header.tostring(), "FITS tables": has_tables}
    return Picture(pixels, axes, origin=Origin.INSTRUMENT, is_sky=True, series_count=len(images), extras=extras)


def _check_complete(path: Path, units: Any) -> None:
    """Astropy leaves out the extensions that a cut has taken."""
    last = units[len(units) - 1].fileinfo()
    with (gzip.open if is_gzipped(path) else open)(path, "rb") as file:
        file.seek(last["datLoc"] + max(last["datSpan"] - _RECORD, 0))
        rest = file.read(2 * _RECORD)  # Some programs do not pad the last record.
    following = rest[_RECORD:] if last["datSpan"] else rest
    is_cut = (last["datSpan"] and not rest) or (following and b"XTENSION".startswith(following[:8]))
    if is_cut:
        raise InputError("it is truncated")


def stored_type(picture: Picture, name: str) -> np.dtype[Any]:
    if np.prod(picture.shape, dtype=float) > MOST_SAMPLES_AT_ONCE:
        raise InputError("it cannot hold so large an image; use .tif or .zarr")
    return np.dtype(np.float32) if picture.dtype == np.float16 else picture.dtype


def keeps(picture: Picture, name: str) -> set[str]:
    return {_HEADER, "alpha"}


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    fits = _fits()
    header = fits.Header.fromstring(picture.extras.get(_HEADER, ""))
    for key in _OF_THE_OLD_PIXELS:
        header.remove(key, ignore_missing=True, remove_all=True)
    pixels = np.asarray(arranged(picture, LEADING + "S", "Y", "X").pixels[...])
    fits.PrimaryHDU(pixels, header).writeto(file, output_verify="silentfix+ignore")
