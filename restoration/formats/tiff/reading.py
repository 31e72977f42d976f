"""Reading TIFF and its relatives: BigTIFF, ImageJ's, OME's and LSM."""

from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ImageSequence, TiffImagePlugin

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.colour import models as colour
from restoration.formats.picture import (
    LEVELS,
    MOST_SAMPLES_AT_ONCE,
    SETTINGS,
    Origin,
    Picture,
    check_series,
    check_size,
    orient,
    positive,
)
from restoration.formats.pixels.axes import named
from restoration.formats.pixels.no_data import NoData
from restoration.formats.tiff import imagej, lsm, ome, ome_sets
from restoration.formats.tiff.pixels import TiffPixels, own_series, pixels_of

_KIND = tifffile.PHOTOMETRIC
_COLOUR_MODELS = {_KIND.SEPARATED: "CMYK", _KIND.CIELAB: "Lab", _KIND.YCBCR: "YCbCr"}
_PLAIN_MODELS = (_KIND.MINISWHITE, _KIND.MINISBLACK, _KIND.RGB, _KIND.PALETTE)
_FAX, _JPEG = (2, 3, 4), (6, 7, 33007, 34892)  # Compressions. The JPEG decoder gives RGB by itself.
_PREMULTIPLIED = 1
_INSTRUMENTS = {"micromanager", "stk", "fluoview", "scanimage", "fei", "sem", "svs", "ndpi", "qpi", "metaseries"}
# Tags that a copy takes over as they are, by what a warning calls them.
COPIED_TAGS = {
    "TIFF tags": (269, 271, 272, 285, 306, 315, 316, 33432, 33723),
    "GeoTIFF tags": (33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113),
}
XMP_TAG = 700


def read(path: Path, series: int) -> Picture:
    path, companion = ome_sets.first_tiff(path)
    with tifffile.TiffFile(path, omexml=companion) as file:
        if file.is_dng or (file.series and file.series[0].keyframe.photometric in (_KIND.CFA, _KIND.LINEAR_RAW)):
            return table.adapter("photos.raw").read(path, series)
        numbers = own_series(file, is_whole_set=companion is not None)
        kinds = {(file.series[number].shape, file.series[number].dtype) for number in numbers}
        are_planes = len(numbers) > 1 and len(kinds) == 1 and not file.is_ome  # Saved one by one.
        count = 1 if are_planes else len(numbers)
        check_series(series, count)
        number = numbers[series]
        pixels, page = pixels_of(file, number, path, companion), file.series[number].keyframe
        picture = Picture(pixels, _axes(file, number), series_count=count)
        if are_planes:
            check_size((len(numbers), *pixels.shape), MOST_SAMPLES_AT_ONCE)
            picture.pixels, picture.axes = np.stack([file.series[n].asarray() for n in numbers]), "Q" + picture.axes
        _describe(picture, file, page, number, pixels)
        _to_plain_values(picture, page, path)
        return orient(picture, page.tags.valueof("Orientation", 1))


def _axes(file: tifffile.TiffFile, number: int) -> str:
    axes = file.series[number].axes.replace("M", "R")  # A mosaic's tiles; and in LSM, P is the stage's position.
    return named(axes.replace("P", "R") if file.is_lsm else axes.replace("Q", "L") if file.is_ome else axes)


def _describe(picture: Picture, file: tifffile.TiffFile, page: Any, number: int, pixels: TiffPixels) -> None:
    picture.icc_profile, picture.gamma = page.iccprofile, colour.profile_gamma(page.iccprofile)
    picture.has_alpha = "S" in picture.axes and len(page.extrasamples) == 1 and page.extrasamples[0] != 0
    picture.origin = Origin.CAMERA if picture.axes == "YXS" and picture.size("S") >= 3 else Origin.UNKNOWN
    if "XResolution" in page.tags and all(map(positive, page.resolution)):
        picture.resolution, picture.resolution_unit = page.resolution, int(page.resolutionunit)
    for name, codes in COPIED_TAGS.items():
        picture.extras[name] = [page.tags[code].astuple() for code in codes if code in page.tags]
    picture.extras |= {"XMP": page.tags.valueof(XMP_TAG), "EXIF tags": {"ExifTag", "GPSTag"} & _names(page)}
    if (marker := page.tags.valueof("GDAL_NODATA")) is not None:
        picture.no_data = NoData.of(float(marker))
    picture.extras[LEVELS] = len(file.series[number].levels) > 1
    if file.is_ome and file.ome_metadata:
        ome.describe(picture, file.ome_metadata, number)
        if "C" in picture.axes:
            picture.channels = picture.channels[pixels.corner[picture.axes.index("C")] :][: picture.size("C")]
    elif file.is_lsm and file.lsm_metadata:
        lsm.describe(picture, file.lsm_metadata)
    elif file.is_imagej and file.imagej_metadata:
        lut = imagej.INVERTED if page.photometric == _KIND.MINISWHITE else _palette(page)
        imagej.describe(picture, file.imagej_metadata, lut)
    elif file.flags & _INSTRUMENTS:
        picture.origin, picture.extras[SETTINGS] = Origin.INSTRUMENT, True
    elif picture.origin is Origin.CAMERA and picture.dtype.kind == "f":
        picture.origin = Origin.UNKNOWN


def _names(page: Any) -> set[str]:
    return {tag.name for tag in page.tags}


def _palette(page: Any) -> np.ndarray | None:
    if page.colormap is None:
        return None
    return (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8)


def _to_plain_values(picture: Picture, page: Any, path: Path) -> None:
    """Make the values grey or RGB, over their type's range, with black at zero and straight alpha."""

    def loaded() -> np.ndarray:
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        return picture.pixels[...]

    def by_sample(change: Any, *arguments: Any) -> np.ndarray:
        axis = picture.axes.index("S")
        return np.moveaxis(change(np.moveaxis(loaded(), axis, -1), *arguments), -1, axis)

    kind, bits, are_counts = (
        page.photometric,
        page.bitspersample,
        picture.dialect or picture.origin is Origin.INSTRUMENT,
    )
    if kind not in (*_PLAIN_MODELS, *_COLOUR_MODELS):
        raise InputError(f"its colour model is {getattr(kind, 'name', kind)}; convert it to RGB first")
    if page.compression in _FAX:  # libtiff forgives the damaged rows that faxes often have.
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        with TiffImagePlugin.TiffImageFile(path) as fax:
            picture.pixels = np.array([np.asarray(one) for one in ImageSequence.Iterator(fax)]).reshape(picture.shape)
    elif kind == _KIND.PALETTE and not are_counts and (palette := _palette(page)) is not None:
        picture.pixels, picture.axes = palette.T[loaded().astype(np.uint16)], picture.axes + "S"
    elif kind == _KIND.MINISWHITE and page.dtype.kind in "bu" and picture.dialect != "imagej":
        picture.pixels = loaded() ^ page.dtype.type(2**bits - 1)
    elif kind in _COLOUR_MODELS and not (kind == _KIND.YCBCR and page.compression in _JPEG):
        picture.pixels, picture.icc_profile = by_sample(colour.to_rgb, _COLOUR_MODELS[kind], page.iccprofile), None
        picture.gamma = None
    is_narrow = page.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * page.dtype.itemsize
    if is_narrow and kind != _KIND.PALETTE and not are_counts:
        picture.pixels = colour.widened(loaded(), bits)
    if picture.has_alpha and page.extrasamples[0] == _PREMULTIPLIED:
        picture.pixels = by_sample(colour.with_straight_alpha)
