"""Read JPEG 2000 files (ITU-T T.800, annex I). Pillow would cut their colour to 8 bits, and skip their metadata."""

import re
from typing import Any

import imagecodecs
import numpy as np

from restoration.formats.colour.models import widened
from restoration.formats.photos.metadata import photoshop
from restoration.formats.photos.metadata.bundle import Metadata, read_exif
from restoration.formats.photos.pillow_images import decoded, photo, with_metadata
from restoration.formats.picture import Picture
from restoration.formats.safety.completeness import boxes

_FIRST_COMPONENT_DEPTH = re.compile(rb"\xff\x4f\xff\x51.{38}(.)", re.DOTALL)  # It holds the number of bits, less one.
_BY_NUMBER, _BY_PROFILE, _CMYK = 1, (2, 3), 12  # The ways to state a colour space, and the number for CMYK.
# A "uuid" box starts with 16 bytes that say what it holds.
_EXIF = (b"JpgTiffExif->JP2", bytes.fromhex("0537cdab9d0c4431a72afa561f2a113e"))
_XMP = bytes.fromhex("be7acfcb97a942e89c71999491e3afac")
_IPTC = bytes.fromhex("33c7a4d2b81d4723a0baf1a3e097ad38")
_GEOTIFF = bytes.fromhex("b14bf8bd083d4b43a5ae8cd7d5a6ce03")


def read(data: bytes, image: Any) -> Picture:
    """Return the picture in a JP2 file or a bare codestream, which Pillow has opened as `image`."""
    top = [(kind, data[start:end]) for kind, start, end in boxes(data) if kind in (b"jp2h", b"uuid")]
    header, by_uuid = dict(top).get(b"jp2h", b""), {one[:16]: one[16:] for kind, one in top if kind == b"uuid"}
    colour_spaces = [header[start:end] for kind, start, end in boxes(header) if kind == b"colr"]
    profile = next((one[3:] for one in colour_spaces if one[0] in _BY_PROFILE), b"")
    numbers = [int.from_bytes(one[3:7]) for one in colour_spaces if one[0] == _BY_NUMBER]
    is_cmyk = _CMYK in numbers or profile[16:20] == b"CMYK"
    found = _FIRST_COMPONENT_DEPTH.search(data)
    if found and 8 < (bits := found[1][0] + 1) <= 16:
        pixels = widened(np.asarray(imagecodecs.jpeg2k_decode(data)), bits)
    else:
        pixels = decoded(image)
    picture = photo(pixels, {"icc_profile": profile or None, "dpi": image.info.get("dpi")}, is_cmyk)
    tags = read_exif(next((by_uuid[uuid] for uuid in _EXIF if uuid in by_uuid), None))
    metadata = Metadata(tags, by_uuid.get(_XMP, b""), photoshop.with_iptc(b"", by_uuid.get(_IPTC, b"")))
    return with_metadata(picture, metadata, {"GeoJP2 coordinates": _GEOTIFF in by_uuid}, is_upright=True)
