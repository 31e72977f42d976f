"""The tags of a TIFF page that an output carries over: all that do not describe how the old pixels were stored.

EXIF, XMP and Photoshop blocks are left to `photos.tiff_metadata`, which removes the previews in them.
"""

import json
import re
from typing import Any, NamedTuple

import numpy as np
import tifffile

from restoration.formats import records
from restoration.formats.photos.previews import holds_picture
from restoration.formats.photos.tiff_metadata import DESCRIPTIVE_TAGS
from restoration.formats.picture import DESCRIPTION, Picture
from restoration.formats.pixels.no_data import NoData

TAGS, GEO_TAGS, SHAPED_NOTES = "TIFF tags", "GeoTIFF tags", "tifffile metadata"  # Names in `Picture.extras`.
_DESCRIPTION, _SOFTWARE, _GDAL_METADATA, _GDAL_NO_DATA = 270, 305, 42112, 42113
_GEO_CODES = {33550, 33922, 34264, 34735, 34736, 34737, _GDAL_METADATA, 50844}
# These say how the pixels are laid out, compressed, coloured and ranged. The writer states that anew.
_STORAGE_CODES = {
    *(*range(254, 267), 273, 274, *range(277, 285), 288, 289, 292, 293, 296, 297, 317, *range(320, 348), 400),
    *(*range(512, 522), *range(529, 533), *range(32995, 32999), 50674),
}
# These are read elsewhere: XMP, IPTC, Photoshop's resources, EXIF, GPS, the ICC profile, and ImageJ's and LSM's blocks.
_OTHERWISE_READ = {_DESCRIPTION, _GDAL_NO_DATA, 700, 33723, 34377, 34665, 34853, 40965, 34675, 50838, 50839, 34412}
_TYPE = tifffile.DATATYPE
# A private tag of these types may be an offset into the old file, or a block with such offsets or with a preview.
_OPAQUE_TYPES = {_TYPE.BYTE, _TYPE.UNDEFINED, _TYPE.LONG, _TYPE.LONG8, _TYPE.IFD, _TYPE.IFD8}
_METAMORPH_CODES = range(33628, 33632)  # Their counts do not give their lengths.
_LAYOUT_DESCRIPTION = re.compile(rb'\{.*"shape":|shape=\(|(SCIFIO=.*)?ImageJ=|.*OME>\s*$', re.DOTALL)
_GDAL_STATISTICS = re.compile(rb'\s*<Item name="STATISTICS_[^>]*>[^<]*</Item>')


class Tag(NamedTuple):
    """A tag, as tifffile's `extratags` takes it. Numbers are unpacked, so the file's byte order does not matter."""

    code: int
    type: int
    length: int
    value: Any
    is_on_first_page_only: bool = True


def _stored_bytes(tag: Any) -> bytes:
    handle = tag.parent.filehandle
    handle.seek(tag.valueoffset)
    return bytes(handle.read(min(tag.valuebytecount, handle.size)))


def _copy_of(tag: Any) -> Tag | None:
    """Return the tag for an output, or None if it may not be safe to copy."""
    is_opaque = tag.dtype in _OPAQUE_TYPES and tag.code not in DESCRIPTIVE_TAGS and not _is_small_number(tag)
    if is_opaque or tag.code in _METAMORPH_CODES or holds_picture(data := _stored_bytes(tag)):
        return None
    if tag.dtype == _TYPE.ASCII:
        # The statistics that GDAL keeps are those of the old pixels.
        return Tag(tag.code, tag.dtype, 0, _GDAL_STATISTICS.sub(b"", data) if tag.code == _GDAL_METADATA else data)
    dtype = tag.parent.byteorder + tifffile.TIFF.DATA_FORMATS[tag.dtype][-1]
    return Tag(tag.code, tag.dtype, tag.count, tuple(np.frombuffer(data, dtype).tolist()))


def _is_small_number(tag: Any) -> bool:
    """Return whether the tag's value fits in its own entry and cannot be an offset."""
    return tag.valuebytecount <= 4 and tag.dtype in (_TYPE.BYTE, _TYPE.UNDEFINED)


def _texts(page: Any) -> dict[int, bytes]:
    return {tag.code: _stored_bytes(tag) for tag in page.tags if tag.dtype == _TYPE.ASCII}


def read(picture: Picture, file: tifffile.TiffFile, series: Any) -> None:
    """Add the tags of the series' first page to the picture's extras, and name those that cannot be carried over."""
    page, extras = series.keyframe, picture.extras
    skipped = _STORAGE_CODES | _OTHERWISE_READ | (DESCRIPTIVE_TAGS if "EXIF" in extras else set())
    skipped |= {_SOFTWARE} if page.software == "tifffile.py" else set()
    own = page.tags.get(records.TIFF_TAG)
    if own is not None and (text := _stored_bytes(own)).startswith(records.TEXT_START):
        picture.found_record = text.rstrip(b"\0")
        skipped.add(records.TIFF_TAG)
    copies = {tag.code: _copy_of(tag) for tag in page.tags if tag.code not in skipped}
    extras[TAGS] = [tag for code, tag in copies.items() if tag and code not in _GEO_CODES]
    extras[GEO_TAGS] = [tag for code, tag in copies.items() if tag and code in _GEO_CODES]
    if lost := [str(code) for code, tag in copies.items() if tag is None]:
        extras[f"private TIFF tags ({' '.join(lost)})"] = True
    descriptions = (_stored_bytes(tag).rstrip(b"\0 ") for tag in page.tags.getall(_DESCRIPTION, []))
    text = b"\n".join(one for one in descriptions if not _LAYOUT_DESCRIPTION.match(one))
    notes = json.loads(page.shaped_description) if (page.shaped_description or "").startswith("{") else {}
    notes = {key: value for key, value in notes.items() if key not in ("shape", "axes", "truncated")}
    for name, value, data in ((DESCRIPTION, text, text), (SHAPED_NOTES, notes, json.dumps(notes).encode())):
        is_in_exif = name == DESCRIPTION and "EXIF" in extras
        extras |= {"embedded preview": True} if holds_picture(data) else {} if is_in_exif else {name: value}
    if not (file.is_ome or file.is_imagej or file.is_lsm) and len(file.series) == 1 and len(file.pages) > 1:
        extras["tags of the pages after the first"] = bool(
            _texts(file.pages[1].aspage()).items() - _texts(page).items()
        )


def no_data_of(page: Any) -> NoData | None:
    """Return the value that GDAL's no-data tag gives, if the page has one that is a number or NaN."""
    try:
        return NoData.of(float(page.tags.valueof(_GDAL_NO_DATA, "").replace(",", ".")))
    except ValueError:
        return None


def tiff_options(picture: Picture) -> dict[str, Any]:
    """Return the arguments of tifffile's `write` that carry the tags over, other than the description."""
    tags: list[Tag] = [*picture.extras.get(TAGS, ()), *picture.extras.get(GEO_TAGS, ())]
    options: dict[str, Any] = {"software": next((tag.value for tag in tags if tag.code == _SOFTWARE), None)}
    tags = [tag for tag in tags if tag.code != _SOFTWARE]
    if holds_no_data(picture) and picture.no_data:
        tags.append(Tag(_GDAL_NO_DATA, _TYPE.ASCII, 0, repr(float(picture.no_data.low)).removesuffix(".0")))
    if picture.record:
        tags = [tag for tag in tags if tag.code != records.TIFF_TAG]
        tags.append(Tag(records.TIFF_TAG, _TYPE.ASCII, 0, picture.record))
    return options | {"extratags": tags}


def holds_no_data(picture: Picture) -> bool:
    """Return whether GDAL's no-data tag can state the picture's markers. It holds one value, and no range."""
    no_data = picture.no_data
    return no_data is not None and (no_data.is_nan or no_data.low == no_data.high)
