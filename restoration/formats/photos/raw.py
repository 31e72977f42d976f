"""Develop camera raw files with LibRaw into 16-bit sRGB photos, with the camera's white balance and its EXIF.

White is the level at which the sensor saturates, so frames of equal exposure come out equally bright.
"""

import contextlib
import re
import struct
from pathlib import Path

import rawpy

from restoration.formats.colour.models import srgb_profile
from restoration.formats.photos import jpeg, tiff_metadata
from restoration.formats.photos.metadata import exif
from restoration.formats.photos.metadata.bundle import Metadata
from restoration.formats.photos.metadata.directories import SHORT, Entry
from restoration.formats.photos.metadata.exif import Exif
from restoration.formats.photos.pillow_images import with_metadata
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_size

_SRGB_CURVE = (2.4, 12.92)  # The power, and the slope near black.
_BASELINE_EXPOSURE, _SIGNED_RATIONAL = 50730, 10
_LARGEST_BASELINE = 8  # In stops. A larger value is taken for a damaged one.
_ISO, _COLOUR_SPACE, _SRGB = 34855, 40961, 1
# A CR3 file keeps each EXIF directory in a box of its own, as a small TIFF structure.
_CR3_BOXES = {exif.MAIN: b"CMT1", exif.PHOTO: b"CMT2", exif.GPS: b"CMT4"}


def read(path: Path, series: int) -> Picture:
    """Return the developed photo, as (height, width, 3) sRGB values of type uint16."""
    data = path.read_bytes()
    with rawpy.RawPy() as raw:
        raw.open_file(str(path))
        check_size((raw.sizes.raw_height, raw.sizes.raw_width, 4), MOST_SAMPLES_AT_ONCE)
        pixels = raw.postprocess(
            gamma=_SRGB_CURVE,
            output_bps=16,
            use_camera_wb=True,
            bright=2 ** _baseline_exposure(data),
            no_auto_bright=True,
            adjust_maximum_thr=0,  # LibRaw would otherwise take the frame's brightest pixel for white.
        )
        metadata = _metadata(data, raw)
    if metadata.exif is not None:
        _state_srgb(metadata.exif)
    pixels = pixels.repeat(3 // pixels.shape[2], 2)  # A monochrome sensor gives one channel.
    picture = Picture(pixels, "YXS", origin=Origin.CAMERA, gamma="srgb", icc_profile=srgb_profile())
    return with_metadata(picture, metadata, {}, is_upright=True)


def _baseline_exposure(data: bytes) -> float:
    """Return the stops by which a DNG says that it must be brightened to look normal. Other formats give 0."""
    tags = Exif.read(data)
    entry = tags.entries(exif.MAIN).get(_BASELINE_EXPOSURE) if tags else None
    if entry is None or entry.type != _SIGNED_RATIONAL or not entry.value:
        return 0
    numerator, denominator = struct.unpack_from(f"{entry.order}ii", entry.value)
    return numerator / denominator if abs(numerator) < _LARGEST_BASELINE * abs(denominator) else 0


def _metadata(data: bytes, raw: rawpy.RawPy) -> Metadata:
    """Return the raw file's metadata. Fujifilm and Panasonic keep most of the EXIF in the JPEG preview."""
    if data[4:12] == b"ftypcrx ":
        return _cr3_metadata(data)
    is_minolta = data.startswith(b"\0MRM")  # Its TIFF structure is in a block named TTW.
    own = tiff_metadata.metadata_of(data[data.find(b"\0TTW") + 8 :] if is_minolta else data)
    if _ISO not in _camera_settings(own):
        with contextlib.suppress(rawpy.LibRawError):
            preview = raw.extract_thumb()
            if preview.format is rawpy.ThumbFormat.JPEG:
                found, _ = jpeg.read_metadata(bytes(preview.data))
                if len(_camera_settings(found)) > len(_camera_settings(own)):
                    return Metadata(found.exif, own.xmp or found.xmp, own.resources, is_exif_block=False)
    return own


def _camera_settings(metadata: Metadata) -> dict[int, Entry]:
    """Return the EXIF entries that describe the exposure."""
    return metadata.exif.entries(exif.PHOTO) if metadata.exif else {}


def _cr3_metadata(data: bytes) -> Metadata:
    """Return the EXIF of a Canon CR3 file."""
    contents = {}
    for name, box in _CR3_BOXES.items():
        if found := re.search(rb"(....)" + box + rb"(?=II\*\0)", data, re.DOTALL):
            contents[name] = data[found.end() : found.start() + int.from_bytes(found[1])]
    metadata = tiff_metadata.metadata_of(contents.pop(exif.MAIN, b""))
    for name, content in contents.items():
        if metadata.exif is not None and (tags := Exif.read(content)) is not None:
            metadata.exif.directories[name] = tags.directories[exif.MAIN]
    return metadata


def _state_srgb(tags: Exif) -> None:
    """Make the EXIF name sRGB, whichever colour space the camera was set to for its own JPEGs."""
    tags.directories.pop(exif.INTEROPERABILITY, None)
    if exif.PHOTO in tags.directories:
        tags.entries(exif.PHOTO)[_COLOUR_SPACE] = Entry.of_integers(SHORT, [_SRGB], tags.order)
