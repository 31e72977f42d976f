"""FITS, through Astropy. Rows keep the file's order, so a PSF from a FITS file and the header's WCS still fit."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.axes import arranged
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture, check_series, check_size

_HEADER = "FITS header"
_OF_THE_OLD_PIXELS = ("BSCALE", "BZERO", "BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def _fits() -> Any:
    return require("astropy.io.fits", "formats")


def read(path: Path, series: int) -> Picture:
    with path.open("rb") as file, _fits().open(file, memmap=False) as units:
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
    return Picture(pixels, axes, is_measurement=True, series_count=len(images), extras=extras)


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
    pixels = np.asarray(arranged(picture, "QTZCS", "Y", "X").pixels[...])
    fits.PrimaryHDU(pixels, header).writeto(file, output_verify="silentfix+ignore")
