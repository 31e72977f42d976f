"""Writing TIFF: as ImageJ's if it came as one, as OME's if it has axes or a voxel size to keep, and else plain."""

import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile

from restoration.errors import InputError
from restoration.formats.colour.models import profile_of
from restoration.formats.picture import Picture
from restoration.formats.pixels.axes import LEADING, arranged, write_in_order
from restoration.formats.tiff import imagej, ome
from restoration.formats.tiff.reading import COPIED_TAGS, XMP_TAG

_TILE = 512
_ALWAYS_KEPT = {"colour profile", "print resolution", "XMP", "alpha", "no-data value", "axis names", *COPIED_TAGS}
_OME_TYPES = ("uint8", "uint16", "uint32", "int8", "int16", "int32", "float32", "float64")
_UNASSOCIATED_ALPHA = 2


def _dialect(picture: Picture, name: str) -> str | None:
    is_named_ome = name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf"))
    if picture.dialect == "imagej" and imagej.can_hold(picture) and not is_named_ome:
        return "imagej"
    can_be_ome = ome.can_hold(picture) and picture.dtype.name in _OME_TYPES
    if is_named_ome and not can_be_ome:
        raise InputError(f"OME-TIFF cannot hold {picture.dtype} values with axes {picture.axes}; use .tif, or --dtype")
    has_more = picture.dialect == "ome" or (ome.KEPT - {"axis names"}) & set(picture.metadata_names())
    return "ome" if can_be_ome and (is_named_ome or has_more) else None


def keeps(picture: Picture, name: str) -> set[str]:
    # Optics that came from ImageJ's notes go back with them.
    in_notes = {"optics"} if _dialect(picture, name) == "imagej" else set()
    return in_notes | _ALWAYS_KEPT | {"imagej": imagej.KEPT, "ome": ome.KEPT, None: set()}[_dialect(picture, name)]


def _options(picture: Picture) -> dict[str, Any]:
    """For tifffile's `write`: those that any TIFF has."""
    colours = 3 if picture.size("S") - picture.has_alpha == 3 else 1
    options: dict[str, Any] = {
        "photometric": "rgb" if colours == 3 else "minisblack",
        "iccprofile": profile_of(picture),
    }
    if picture.size("S") > 1:
        options["planarconfig"] = "contig" if picture.axes.endswith("S") else "separate"
    if picture.size("S") > colours:
        options["extrasamples"] = [_UNASSOCIATED_ALPHA * picture.has_alpha] * (picture.size("S") - colours)
    if picture.resolution and not picture.voxel:
        options |= {"resolution": picture.resolution, "resolutionunit": picture.resolution_unit}
    options["extratags"] = [tag for name in COPIED_TAGS for tag in picture.extras.get(name, ())]
    if xmp := picture.extras.get("XMP"):
        options["extratags"].append((XMP_TAG, "B", len(xmp), xmp, True))
    return options


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    """Pixels that are not in memory are read and written a piece at a time."""
    dialect, is_loaded = _dialect(picture, name), isinstance(picture.pixels, np.ndarray)
    if dialect == "ome":
        picture = ome.as_stored(picture)
    elif dialect or not picture.axes.endswith("SYX"):
        picture = arranged(picture, LEADING, "Y", "X", "S")
    options: dict[str, Any] = _options(picture) | {"shape": picture.shape, "dtype": picture.dtype}
    if dialect == "imagej":
        options |= imagej.tiff_options(picture)
    elif dialect == "ome":
        options |= {"description": ome.description(picture), "metadata": None}
    else:
        options["metadata"] = {"axes": picture.axes} if set(picture.axes) - set("QYXS") else {}
    is_big = math.prod(picture.shape) * picture.dtype.itemsize > 2**31 and dialect != "imagej"
    with tifffile.TiffWriter(file, bigtiff=is_big, imagej=dialect == "imagej", ome=False) as writer:
        # ImageJ reads no tiles.
        if not is_loaded and "Y" in picture.axes and dialect != "imagej":
            writer.write(_tiles(picture.pixels, picture.axes.index("Y")), tile=(_TILE, _TILE), **options)
            return
        offset, _ = writer.write(None, returnoffset=True, **options) or (0, 0)
    write_in_order(file, offset, picture)


def _tiles(pixels: Any, down: int) -> Iterator[np.ndarray]:
    height, width = pixels.shape[down : down + 2]
    for plane in np.ndindex(*pixels.shape[:down]):
        for top in range(0, height, _TILE):
            for left in range(0, width, 16 * _TILE):
                run = pixels[(*plane, slice(top, top + _TILE), slice(left, left + 16 * _TILE))]
                yield from (run[:, start : start + _TILE] for start in range(0, run.shape[1], _TILE))
