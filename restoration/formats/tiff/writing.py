"""Writing TIFF: as ImageJ's if it came as one, as OME-TIFF if it has a calibration or channels, and otherwise plain."""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile

from restoration.errors import InputError
from restoration.formats.colour.models import profile_of
from restoration.formats.photos import tiff_metadata
from restoration.formats.picture import DESCRIPTION, Picture
from restoration.formats.pixels.axes import EXTRA_AXES, LEADING, arranged, with_unknown_as, write_in_order
from restoration.formats.table import adapter
from restoration.formats.tiff import imagej, ome, tags

_TILE = 512
_ALWAYS_KEPT = {"colour profile", "print resolution", "alpha", "axis names", tags.TAGS, tags.GEO_TAGS}
_KEPT_BY_OME = {"voxel size", "frame interval", "channel names", "channel colours", "optics"}
_OME_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_OME_WRITER = "tiff.ome_writing"  # It is imported only when it is needed, since ome-types takes a second to import.
_UNASSOCIATED_ALPHA = 2


def _fits_ome(picture: Picture) -> bool:
    axes = with_unknown_as(picture.axes, picture.unknown_names)
    has_ome_axes = "Q" not in axes and "Y" in axes and sum(axis in EXTRA_AXES for axis in axes) <= 1
    return has_ome_axes and picture.dtype.name in _OME_TYPES


def _dialect(picture: Picture, name: str) -> str | None:
    """Return "imagej", "ome", or None for a plain TIFF. Raise `InputError` if the name asks for the impossible."""
    is_named_ome = name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf"))
    if picture.dialect == "imagej" and imagej.can_hold(picture) and not is_named_ome:
        return "imagej"
    if is_named_ome and not _fits_ome(picture):
        raise InputError(f"OME-TIFF cannot hold {picture.dtype} values with axes {picture.axes}; use .tif, or --dtype")
    needs_ome = picture.dialect == "ome" or _KEPT_BY_OME & set(picture.metadata_names())
    return "ome" if _fits_ome(picture) and (is_named_ome or needs_ome) else None


def keeps(picture: Picture, name: str) -> set[str]:
    """Return the names of the metadata that a TIFF of this name holds."""
    kept = _ALWAYS_KEPT | tiff_metadata.KEPT | ({"no-data value"} if tags.holds_no_data(picture) else set())
    if (dialect := _dialect(picture, name)) == "ome":
        return (
            kept
            | _KEPT_BY_OME
            | {DESCRIPTION}
            | ({ome.XML} if adapter(_OME_WRITER).carries_document(picture) else set())
        )
    return kept | (imagej.KEPT if dialect else {DESCRIPTION, tags.SHAPED_NOTES})


def _sample_options(picture: Picture) -> dict[str, Any]:
    """Return the arguments of tifffile's `write` that state the colours and the print resolution."""
    colours = 3 if picture.size("S") - picture.has_alpha == 3 else 1
    options: dict[str, Any] = {
        "photometric": "rgb" if colours == 3 else "minisblack",
        "iccprofile": profile_of(picture),
    }
    if picture.size("S") > 1:
        options["planarconfig"] = "contig" if picture.axes.endswith("S") else "separate"
    if picture.size("S") > colours:
        unspecified = [0] * (picture.size("S") - colours - picture.has_alpha)
        options["extrasamples"] = unspecified + [_UNASSOCIATED_ALPHA] * picture.has_alpha
    if picture.resolution and not picture.voxel:
        options |= {"resolution": picture.resolution, "resolutionunit": picture.resolution_unit}
    return options


def _in_dialect(picture: Picture, dialect: str | None) -> tuple[Picture, dict[str, Any]]:
    """Return the picture with its axes in stored order, and the arguments of tifffile's `write` that describe them."""
    if dialect == "ome":
        picture, xml = adapter(_OME_WRITER).prepared(picture)
        return picture, {"description": xml, "metadata": None}
    if dialect or not picture.axes.endswith("SYX"):
        picture = arranged(picture, LEADING, "Y", "X", "S")
    if dialect == "imagej":
        return picture, imagej.tiff_options(picture)
    notes = picture.extras.get(tags.SHAPED_NOTES, {})
    if set(picture.axes) - set("QYXS") or picture.axes == "SYX" and picture.has_alpha:
        notes = notes | {"axes": picture.axes}
    # One page needs no note of its shape, and some programs would show that note instead of the description.
    is_one_described_page = DESCRIPTION in picture.extras and picture.axes in ("YX", "YXS", "SYX")
    metadata = notes or (None if is_one_described_page else {})
    return picture, {"description": picture.extras.get(DESCRIPTION), "metadata": metadata}


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    """Write the picture. Pixels that are not in memory are read and written a block at a time."""
    dialect, is_loaded = _dialect(picture, name), isinstance(picture.pixels, np.ndarray)
    picture, described = _in_dialect(picture, dialect)
    options = _sample_options(picture) | tags.tiff_options(picture) | described
    options |= {"shape": picture.shape, "dtype": picture.dtype}
    options["extratags"] += tiff_metadata.extratags(picture)
    is_big = math.prod(picture.shape) * picture.dtype.itemsize > 2**31 and dialect != "imagej"
    is_tiled = not is_loaded and "Y" in picture.axes and dialect != "imagej"  # ImageJ reads no tiles.
    with tifffile.TiffWriter(file, bigtiff=is_big, imagej=dialect == "imagej", ome=False) as writer:
        if is_tiled:
            writer.write(_tiles(picture.pixels, picture.axes.index("Y")), tile=(_TILE, _TILE), **options)
        else:
            offset, _ = writer.write(None, returnoffset=True, **options) or (0, 0)
    if not is_tiled:
        write_in_order(file, offset, picture)
    tiff_metadata.append_exif(file, picture)


def _tiles(pixels: Any, down: int) -> Iterator[np.ndarray]:
    """Yield the tiles in the order that TIFF stores them. `down` is the index of the Y axis."""
    height, width = pixels.shape[down : down + 2]
    for plane in np.ndindex(*pixels.shape[:down]):
        for top in range(0, height, _TILE):
            for left in range(0, width, 16 * _TILE):
                run = pixels[(*plane, slice(top, top + _TILE), slice(left, left + 16 * _TILE))]
                yield from (run[:, start : start + _TILE] for start in range(0, run.shape[1], _TILE))
