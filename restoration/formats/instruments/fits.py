"""Reading and writing FITS, through Astropy.

Rows keep the file's order, so that the header's WCS and a PSF from another FITS file still fit the pixels. An output is
the input's list of HDUs with one science image replaced.
"""

import gzip
import io
import math
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restoration.errors import InputError, require
from restoration.formats import records
from restoration.formats.instruments import fits_units
from restoration.formats.instruments.fits_units import RECORD, OtherUnits
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_series, check_size, positive
from restoration.formats.pixels.axes import LEADING, arranged
from restoration.formats.pixels.no_data import NoData
from restoration.formats.table import is_gzipped

_HEADER, _OTHER_UNITS = "FITS header", "FITS tables and extensions"
_ABOUT_STORED_VALUES = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
# The keywords that tie pixels to the sky or to the detector. They hold for their own HDU's image only.
_COORDINATES = re.compile(
    r"(WCSAXES|WCSNAME|LONPOLE|LATPOLE|(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA|CPDIS|CPERR|D2IMDIS|D2IMERR|LTV)\d+"
    r"|(CD|PC|PV|PS|LTM)\d+_\d+|(CD|PC)\d{6}|[AB]P?_(ORDER|DMAX|\d+_\d+)|(DP|D2IM)\d.*|BUNIT|EXTNAME|EXTVER)[A-Z]?"
)
_BAYER_PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


def _fits() -> Any:
    return require("astropy.io.fits", "formats")


def read(path: Path, series: int) -> Picture:
    """Return one of the file's science images, in physical values, with the HDUs that go with it."""
    with (
        path.open("rb") as handle,
        _fits().open(handle, memmap=False, do_not_scale_image_data=True) as opened,
        (gzip.open if is_gzipped(path) else open)(path, "rb") as file,
    ):
        units = list(opened)
        fits_units.check_complete(file, units[-1])
        science = fits_units.science_images(units)
        check_series(series, len(science))
        image = science[series]
        check_size(image.shape, MOST_SAMPLES_AT_ONCE)
        others = fits_units.other_units(file, units, science, image)
        own = _header(file, image)
        found_record = str(own.get(records.FITS_KEYWORD, "")).encode() or None
        header = _inheriting(own, _header(file, units[0]))
        pixels, no_data = _physical_values(np.asarray(image.data), own)
    pattern = str(header.get("BAYERPAT") or header.get("COLORTYP")).strip().upper()
    return Picture(
        pixels,
        "CYX" if pixels.ndim == 3 and len(pixels) == 3 else ("Q" * pixels.ndim + "YX")[-pixels.ndim :],
        no_data=no_data,
        origin=Origin.INSTRUMENT,
        is_sky=True,
        is_mosaic=pixels.ndim == 2 and pattern in _BAYER_PATTERNS,
        found_record=found_record,
        series_count=len(science),
        angular_pixel=_angular_pixel(header),
        oversampling=positive(own.get("DET_SAMP")) or positive(own.get("OVERSAMP")),
        extras={
            _HEADER: (own if others.before else header).tostring(),
            _OTHER_UNITS: others,
            "thumbnail or unedited copy": any(fits_units.is_copy(unit, science) for unit in units),
        },
    )


def _header(file: Any, unit: Any) -> Any:
    """Return a copy of an HDU's header that Astropy can write again."""
    fits = _fits()
    is_compressed = isinstance(unit, fits.CompImageHDU)  # Its stored header is that of a table of tiles.
    header = unit.header.copy() if is_compressed else fits.Header.fromstring(fits_units.header_text(file, unit))
    for card in header.cards:
        card.verify("silentfix+ignore")
    return header


def _inheriting(own: Any, primary: Any) -> Any:
    """Return an HDU's header with those keywords of the primary header that hold for the whole file."""
    header = own.copy()
    is_about_another_image = primary.get("NAXIS", 0) > 0 or "CRVAL1" in own
    cards = [
        card
        for card in primary.copy(strip=True).cards
        if card.keyword not in _ABOUT_STORED_VALUES
        and not (is_about_another_image and _COORDINATES.fullmatch(card.keyword))
    ]
    if primary != own:
        header.extend(cards, unique=True)
    return header


def _offset_of(dtype: np.dtype[Any]) -> int:
    """Return the BZERO by which FITS stores an integer type. It has only unsigned bytes and signed wider types."""
    half_range = 2 ** (8 * dtype.itemsize - 1)
    return -half_range if dtype == np.int8 else half_range if dtype.kind == "u" and dtype.itemsize > 1 else 0


def _physical_values(stored: np.ndarray, header: Any) -> tuple[np.ndarray, NoData | None]:
    """Return the values after BSCALE and BZERO, and the marker of the undefined ones among them.

    Astropy's own scaling is not used, because what it does with BLANK depends on its version and on the type.
    """
    stored = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    scale, zero, blank = header.get("BSCALE", 1), header.get("BZERO", 0), header.get("BLANK")
    is_integer = stored.dtype.kind != "f"
    blank = blank if is_integer and isinstance(blank, int) else None
    if is_integer and scale == 1:
        for dtype in (np.dtype(f"{kind}{stored.itemsize}") for kind in "iu"):
            if zero == _offset_of(dtype):
                values = stored.view(dtype) + dtype.type(int(zero))  # The sum wraps round, as intended.
                return values, None if blank is None else NoData.of(blank + int(zero))
    values = stored if (scale, zero) == (1, 0) else stored.astype(np.result_type(stored, np.float32)) * scale + zero
    if blank is not None:
        values[stored == blank] = np.nan
    return values, NoData.of(np.nan) if np.isnan(values).any() else None


def _angular_pixel(header: Any) -> float | None:
    """Return the side of a pixel in arcseconds, from a keyword that states it or from a celestial WCS."""
    if stated := next(filter(None, (positive(header.get(key)) for key in ("PIXELSCL", "PIXSCALE", "SECPIX"))), None):
        return stated
    if not re.match("RA--|DEC-|[GE]L(ON|AT)", str(header.get("CTYPE1"))):
        return None
    try:
        kind, steps = ("CD", 1) if "CD1_1" in header else ("PC", header["CDELT1"] * header["CDELT2"])
        matrix = [[header.get(f"{kind}{i}_{j}", float(i == j and kind == "PC")) for j in (1, 2)] for i in (1, 2)]
        return positive(3600 * math.sqrt(abs(np.linalg.det(matrix) * steps)))
    except (KeyError, TypeError):  # The WCS is incomplete.
        return None


def stored_type(picture: Picture, name: str) -> np.dtype[Any]:
    """Return the nearest type that FITS holds, or raise `InputError` if the picture is too large."""
    if math.prod(picture.shape) > MOST_SAMPLES_AT_ONCE:
        raise InputError("it cannot hold so large an image; use .tif or .zarr")
    return np.dtype(np.float32) if picture.dtype == np.float16 else picture.dtype


def keeps(picture: Picture, name: str) -> set[str]:
    """Return the names of the metadata that a FITS output holds."""
    return {_HEADER, _OTHER_UNITS, "alpha", "no-data value"}


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    """Write the picture in the place of the science image that it was read from, among the input's other HDUs."""
    fits, others = _fits(), picture.extras.get(_OTHER_UNITS, OtherUnits())
    header = fits.Header.fromstring(picture.extras.get(_HEADER, ""))
    for key in (*_ABOUT_STORED_VALUES, records.FITS_KEYWORD):
        header.remove(key, ignore_missing=True, remove_all=True)
    if picture.record:  # Quotes and ampersands have meanings in a long string, so JSON's escapes stand for them.
        header.setdefault("LONGSTRN", "OGIP 1.0")
        text = picture.record.decode().replace("'", r"\u0027").replace("&", r"\u0026")
        header.append((records.FITS_KEYWORD, text), end=True)
    pixels = np.asarray(arranged(picture, LEADING + "S", "Y", "X").pixels[...])
    if no_data := picture.no_data:
        marker = np.nan if pixels.dtype.kind == "f" else int(no_data.low)
        pixels = np.where(no_data.marks(pixels), pixels.dtype.type(marker), pixels)
    image = (fits.ImageHDU if others.before else fits.PrimaryHDU)(pixels, header)
    if no_data and pixels.dtype.kind != "f":
        image.header["BLANK"] = int(no_data.low) - _offset_of(pixels.dtype)
    extension_count = len(others.before) + len(others.after)
    if others.before:
        file.writelines((_with_extension_count(others.before[0], extension_count), *others.before[1:]))
        buffer = io.BytesIO()  # Astropy writes an extension only after a primary header, which is cut off again.
        fits.HDUList([fits.PrimaryHDU(), image]).writeto(buffer, output_verify="silentfix+ignore")
        file.write(buffer.getbuffer()[RECORD:])
    else:
        if others:
            image.header.set("EXTEND", True, after=f"NAXIS{pixels.ndim}")
        if "NEXTEND" in image.header:
            image.header["NEXTEND"] = extension_count
        image.writeto(file, output_verify="silentfix+ignore")
        file.seek(0, io.SEEK_END)
    file.writelines(others.after)


def _with_extension_count(primary: bytes, count: int) -> bytes:
    """Return a stored primary HDU whose NEXTEND keyword, if it has one, is `count`."""
    stream = io.BytesIO(primary)
    header = _fits().Header.fromfile(stream)
    if header.get("NEXTEND", count) == count:
        return primary
    header["NEXTEND"] = count
    header.remove("CHECKSUM", ignore_missing=True)
    return bytes(header.tostring().encode("ascii")) + stream.read()
