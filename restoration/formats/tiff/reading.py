"""Reading TIFF and its relatives: BigTIFF, GeoTIFF, ImageJ's TIFF, OME-TIFF and Zeiss's LSM."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import ImageSequence, TiffImagePlugin

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.colour import models as colour
from restoration.formats.photos import tiff_metadata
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
from restoration.formats.tiff import imagej, lsm, ome, ome_sets, tags
from restoration.formats.tiff.pixels import TiffPixels, own_series, pixels_of

_KIND = tifffile.PHOTOMETRIC
_COLOUR_MODELS = {_KIND.SEPARATED: "CMYK", _KIND.CIELAB: "Lab", _KIND.YCBCR: "YCbCr"}
_PLAIN_MODELS = (_KIND.MINISWHITE, _KIND.MINISBLACK, _KIND.RGB, _KIND.PALETTE)
_FAX, _JPEG = (2, 3, 4), (6, 7, 33007, 34892)  # Compression codes. The JPEG decoder converts to RGB by itself.
_PREMULTIPLIED = 1
_INSTRUMENTS = {"micromanager", "stk", "fluoview", "scanimage", "fei", "sem", "svs", "ndpi", "qpi", "metaseries"}


def read(path: Path, series: int) -> Picture:
    """Return one of the images in a TIFF, or in the OME-TIFF set that a companion file describes."""
    path, companion = ome_sets.first_tiff(path)
    with tifffile.TiffFile(path, omexml=companion) as file:
        if _is_camera_raw(file):
            return table.adapter("photos.raw").read(path, series)
        numbers = own_series(file, is_whole_set=companion is not None)
        kinds = {(file.series[number].shape, file.series[number].dtype) for number in numbers}
        are_planes = len(numbers) > 1 and len(kinds) == 1 and not file.is_ome  # A stack that was saved page by page.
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
        _add_transparency_mask(picture, file)
        orient(picture, page.tags.valueof("Orientation", 1))
        picture.extras |= tiff_metadata.read(path, page.offset, picture.size("X"), picture.size("Y"))
        tags.read(picture, file, file.series[number])
        return picture


def _is_camera_raw(file: tifffile.TiffFile) -> bool:
    """Return whether the file holds a sensor's raw data. Its first page is then usually only a thumbnail."""
    return file.is_dng or any(one.keyframe.photometric in (_KIND.CFA, _KIND.LINEAR_RAW) for one in file.series)


def _axes(file: tifffile.TiffFile, number: int) -> str:
    """Return the series' axes in this package's letters. tifffile has M for a mosaic's tiles, and P for positions."""
    axes = file.series[number].axes.replace("M", "R")
    return named(axes.replace("P", "R") if file.is_lsm else axes.replace("Q", "L") if file.is_ome else axes)


def _describe(picture: Picture, file: tifffile.TiffFile, page: Any, number: int, pixels: TiffPixels) -> None:
    """Fill in the picture's colours, its resolution, and what the TIFF's dialect says of it."""
    picture.icc_profile, picture.gamma = page.iccprofile, colour.profile_gamma(page.iccprofile)
    picture.has_alpha = "S" in picture.axes and any(page.extrasamples[-1:])
    if _are_planes_tagged_as_rgba(picture, file):
        picture.axes, picture.has_alpha = picture.axes.replace("S", "Q"), False
    picture.origin = Origin.CAMERA if picture.axes == "YXS" and picture.size("S") >= 3 else Origin.UNKNOWN
    if "XResolution" in page.tags and all(map(positive, page.resolution)):
        picture.resolution, picture.resolution_unit = page.resolution, int(page.resolutionunit)
    picture.no_data = tags.no_data_of(page)
    picture.extras[LEVELS] = len(file.series[number].levels) > 1
    if file.is_ome and file.ome_metadata:
        first = dict(zip(picture.axes, pixels.corner, strict=True))
        ome.describe(picture, ome.Document(file.ome_metadata, number, first))
    elif file.is_lsm and file.lsm_metadata:
        lsm.describe(picture, file.lsm_metadata)
    elif file.is_imagej and file.imagej_metadata:
        lut = imagej.INVERTED if page.photometric == _KIND.MINISWHITE else _palette(page)
        imagej.describe(picture, file.imagej_metadata, lut)
    elif file.flags & _INSTRUMENTS:
        picture.origin, picture.extras[SETTINGS] = Origin.INSTRUMENT, True
    elif picture.origin is Origin.CAMERA and picture.dtype.kind == "f":
        picture.origin = Origin.UNKNOWN


def _are_planes_tagged_as_rgba(picture: Picture, file: tifffile.TiffFile) -> bool:
    """Return whether the four samples are really planes of a stack.

    tifffile tags any array of shape (4, height, width) as planar RGBA unless it is told otherwise. True alpha is
    somewhere exactly opaque, and has no values beyond that.
    """
    is_by_default = file.is_shaped and "axes" not in (file.shaped_metadata or [{}])[0]
    if not (picture.has_alpha and picture.axes.endswith("SYX") and picture.size("S") == 4 and is_by_default):
        return False
    check_size((picture.size("Y"), picture.size("X")), MOST_SAMPLES_AT_ONCE)
    last = picture.pixels[(*[0] * picture.axes.index("S"), 3)]
    opaque = 1 if picture.dtype.kind == "f" else np.iinfo(picture.dtype).max
    return not (last.max() == opaque and last.min() >= 0)


def _add_transparency_mask(picture: Picture, file: tifffile.TiffFile) -> None:
    """Turn a mask page, in which GDAL marks the pixels that hold data, into the picture's alpha."""
    size = picture.size("Y"), picture.size("X")
    masks = [one for one in file.series if one.keyframe.is_mask and one.shape == size]
    if not masks or picture.axes not in ("YX", "YXS", "SYX"):
        return
    if picture.has_alpha or math.prod(picture.shape) > MOST_SAMPLES_AT_ONCE:
        picture.extras["transparency mask"] = True
        return
    axes = picture.axes if "S" in picture.axes else "YXS"
    samples = picture.pixels[...].reshape([picture.size(axis) for axis in axes])
    alpha = (masks[0].asarray() != 0) * samples.dtype.type(
        1 if samples.dtype.kind in "bf" else np.iinfo(samples.dtype).max
    )
    picture.pixels = np.concatenate([samples, np.expand_dims(alpha, axes.index("S"))], axes.index("S"))
    picture.axes, picture.has_alpha = axes, True


def _palette(page: Any) -> np.ndarray | None:
    """Return the page's colour map as uint8 of shape (3, colours), if it has one."""
    if page.colormap is None:
        return None
    return (page.colormap >> 8 if page.colormap.max() > 255 else page.colormap).astype(np.uint8)


def _to_plain_values(picture: Picture, page: Any, path: Path) -> None:
    """Convert the values to grey or RGB that spans their type's range, with black at zero and straight alpha."""

    def loaded() -> np.ndarray:
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        return picture.pixels[...]

    def by_sample(change: Any, *arguments: Any) -> np.ndarray:
        axis = picture.axes.index("S")
        return np.moveaxis(change(np.moveaxis(loaded(), axis, -1), *arguments), -1, axis)

    kind, bits = page.photometric, page.bitspersample
    are_counts = picture.dialect or picture.origin is Origin.INSTRUMENT
    if kind not in (*_PLAIN_MODELS, *_COLOUR_MODELS):
        raise InputError(f"its colour model is {getattr(kind, 'name', kind)}; convert it to RGB first")
    if page.compression in _FAX:  # libtiff forgives the damaged rows that faxes often have.
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        with TiffImagePlugin.TiffImageFile(path) as fax:
            picture.pixels = np.array([np.asarray(one) for one in ImageSequence.Iterator(fax)]).reshape(picture.shape)
    elif kind == _KIND.PALETTE and not are_counts and (palette := _palette(page)) is not None:
        indices = loaded().astype(np.uint16)
        picture.pixels, picture.axes = palette.T[indices], picture.axes + "S"
        if picture.no_data:  # It is an index, whose colour other pixels may share, so alpha takes its place.
            alpha = np.uint8(255) * ~picture.no_data.marks(indices)
            picture.pixels = np.concatenate([picture.pixels, alpha[..., None]], -1)
            picture.has_alpha, picture.no_data = True, None
    elif kind == _KIND.MINISWHITE and page.dtype.kind in "bu" and picture.dialect != "imagej":
        picture.pixels = loaded() ^ page.dtype.type(2**bits - 1)
        picture.no_data = picture.no_data and NoData.of(2**bits - 1 - picture.no_data.low)
    elif kind in _COLOUR_MODELS and not (kind == _KIND.YCBCR and page.compression in _JPEG):
        picture.pixels, picture.icc_profile = by_sample(colour.to_rgb, _COLOUR_MODELS[kind], page.iccprofile), None
        picture.gamma = None
    is_narrow = page.dtype.kind == "u" and isinstance(bits, int) and bits < 8 * page.dtype.itemsize
    if is_narrow and kind != _KIND.PALETTE and not are_counts and picture.no_data is None:
        picture.pixels = colour.widened(loaded(), bits)
    if picture.has_alpha and _PREMULTIPLIED in page.extrasamples[-1:]:
        picture.pixels = by_sample(colour.with_straight_alpha)
