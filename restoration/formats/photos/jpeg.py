"""The metadata segments of a JPEG file, and the data that cameras and phones append after its image."""

import hashlib
import itertools
import re
import struct
from typing import Any

from restoration.formats import records
from restoration.formats.photos.metadata import exif, names, xmp
from restoration.formats.photos.metadata.bundle import Metadata, read_exif
from restoration.formats.photos.previews import holds_picture, jpeg_segments

_APP0, _APP1, _APP13, _APP15, _COMMENT, _START_OF_SCAN = 0xE0, 0xE1, 0xED, 0xEF, 0xFE, 0xDA
_LONGEST_SEGMENT = 65533  # In bytes, without the marker and the length.
_XMP, _EXTENDED_XMP = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"
_PHOTOSHOP = b"Photoshop 3.0\0"
_EXTENSION_HEADER = struct.Struct(">32sII")  # The MD5 digest and size of the extended XMP, and this part's offset.
# Segments that need no warning: their content is carried over, or it only describes the encoding or a thumbnail.
_UNREMARKABLE: tuple[bytes, ...] = (exif.PREFIX, _XMP, _EXTENDED_XMP, _PHOTOSHOP, records.JPEG_PREFIX)
_UNREMARKABLE += (b"JFIF\0", b"JFXX\0", b"ICC_PROFILE\0", b"Adobe", b"Ducky", b"MPF\0", b"AVI1", b"AMPF")
_SEGMENT_NAMES = {
    b"FLIR\0": names.THERMAL_DATA,
    b"urn:iso:std:iso:ts:21496": names.GAIN_MAP,
    b"JP": names.CONTENT_CREDENTIALS,
}
_TRAILER_NAMES = {
    rb"\0\0\0.ftyp(mp4|iso|qt  )": names.VIDEO,
    rb"hdr-gain-map|HDRGainMap|urn:iso:std:iso:ts:21496": names.GAIN_MAP,
    rb"DepthMap|depthData": names.DEPTH_MAP,
}


def read_metadata(data: bytes) -> tuple[Metadata, dict[str, Any]]:
    """Return a JPEG's EXIF, XMP and IPTC, and the `Picture.extras` for all else that it holds."""
    segments, image_end = [], len(data)
    for marker, start, image_end in jpeg_segments(data):
        if _APP0 <= marker <= _APP15 or marker == _COMMENT:
            segments.append((marker, data[start:image_end]))

    def contents(wanted: int, prefix: bytes = b"") -> list[bytes]:
        return [one.removeprefix(prefix) for marker, one in segments if marker == wanted and one.startswith(prefix)]

    comments = contents(_COMMENT)
    extras: dict[str, Any] = {names.JPEG_COMMENT: [] if holds_picture(b"".join(comments)) else comments}
    packet, parts = next(iter(contents(_APP1, _XMP)), b""), contents(_APP1, _EXTENDED_XMP)
    if parts:
        extension = b"".join(part[_EXTENSION_HEADER.size :] for part in sorted(parts))  # The headers sort by offset.
        if whole := xmp.merged(packet, extension):
            packet = whole
        elif xmp.is_well_formed(extension) and not holds_picture(extension):
            extras[names.EXTENDED_XMP] = parts
        else:
            extras[names.DAMAGED_XMP] = True
    for marker, content in segments:
        if marker != _COMMENT and not content.startswith(_UNREMARKABLE) and any(content):
            known = (name for prefix, name in _SEGMENT_NAMES.items() if content.startswith(prefix))
            extras[next(known, f"private APP{marker - _APP0} data")] = True
    extras |= dict.fromkeys(_trailer_names(data[image_end:]), True)
    tags, resources = read_exif(b"".join(contents(_APP1, exif.PREFIX))), b"".join(contents(_APP13, _PHOTOSHOP))
    return Metadata(tags, packet, resources), extras


def read_record(data: bytes) -> bytes | None:
    """Return the text of the record that a JPEG holds, if it holds one."""
    headers = itertools.takewhile(lambda segment: segment[0] != _START_OF_SCAN, jpeg_segments(data))
    contents = (data[start:end] for marker, start, end in headers if marker == _APP15)
    prefix = records.JPEG_PREFIX
    return b"".join(one.removeprefix(prefix) for one in contents if one.startswith(prefix)) or None


def _trailer_names(trailer: bytes) -> list[str]:
    """Return what a warning calls the data after the end of the image. Padding has no name."""
    if known := [name for pattern, name in _TRAILER_NAMES.items() if re.search(pattern, trailer, re.DOTALL)]:
        return known
    if holds_picture(trailer, encodings=0):
        return [names.OTHER_PICTURES]
    return ["data after the image"] if trailer.strip(b"\0\xff \r\n") else []


def _segment(marker: int, content: bytes) -> bytes:
    """Return one segment, with its marker and length."""
    return struct.pack(">BBH", 0xFF, marker, len(content) + 2) + content


def _split(marker: int, prefix: bytes, content: bytes) -> bytes:
    """Return as many segments as the content needs, each of which starts with `prefix`."""
    step = _LONGEST_SEGMENT - len(prefix)
    return b"".join(_segment(marker, prefix + content[at : at + step]) for at in range(0, len(content), step))


def _xmp_segments(packet: bytes) -> bytes | None:
    """Return the segments for an XMP packet of any length (XMP Specification, part 3), or None if it cannot fit."""
    limit, placeholder = _LONGEST_SEGMENT - len(_XMP) - 2, "?" * 32
    if len(packet) <= limit:
        return _segment(_APP1, _XMP + packet) if packet else b""
    if (halves := xmp.split(packet, limit, placeholder)) is None:
        return None
    standard, extension = halves
    digest = hashlib.md5(extension, usedforsecurity=False).hexdigest().upper().encode()
    step = _LONGEST_SEGMENT - len(_EXTENDED_XMP) - _EXTENSION_HEADER.size
    contents = [_XMP + standard.replace(placeholder.encode(), digest)] + [
        _EXTENDED_XMP + _EXTENSION_HEADER.pack(digest, len(extension), at) + extension[at : at + step]
        for at in range(0, len(extension), step)
    ]
    return b"".join(_segment(_APP1, content) for content in contents)


def too_long(extras: dict[str, Any]) -> set[str]:
    """Return the names of the metadata that is too long for a JPEG."""
    fits = {
        names.EXIF: len(extras.get(names.EXIF, b"")) <= exif.LONGEST_BLOCK,
        names.XMP: _xmp_segments(extras.get(names.XMP, b"")) is not None,
    }
    return {name for name in fits if not fits[name]}


def metadata_segments(extras: dict[str, Any], record: bytes | None) -> bytes:
    """Return the segments for the XMP, IPTC, record and comments. Pillow writes the EXIF and the colour profile."""
    return b"".join(
        [
            _xmp_segments(extras.get(names.XMP, b"")) or b"",
            *(_segment(_APP1, _EXTENDED_XMP + part) for part in extras.get(names.EXTENDED_XMP, ())),
            _split(_APP13, _PHOTOSHOP, extras.get(names.IPTC, b"")),
            _split(_APP15, records.JPEG_PREFIX, record or b""),
            *(_segment(_COMMENT, comment) for comment in extras.get(names.JPEG_COMMENT, ())),
        ]
    )
