"""Writing PNG, JPEG, BMP, WebP and PGM/PPM: one grey or RGB plane, of 8 bits or, where the format can, 16."""

import io
import math
import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, PngImagePlugin

from restoration.errors import InputError
from restoration.formats.colour.models import profile_of
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture
from restoration.formats.pixels.axes import LEADING, arranged
from restoration.formats.table import WRITERS

_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}
_SETTINGS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
_TAGS = {"colour profile", "EXIF", "XMP"}
_KEPT = {
    "PNG": {*_TAGS, "print resolution", "PNG text", "alpha", "HDR colour tags"},
    "JPEG": {*_TAGS, "print resolution", "IPTC", "extended XMP", "JPEG comment"},
    "WEBP": {*_TAGS, "alpha"},
    "BMP": {"print resolution"},
    "PPM": set(),
}
_JPEG_SEGMENTS = {"IPTC": b"\xff\xed", "extended XMP": b"\xff\xe1"}
_LONGEST_JPEG_SEGMENT = 65500
_PNG_HEADER_END = 33


def _format(name: str) -> str:
    return WRITERS[Path(name).suffix.lower()].name


def fits_photo(picture: Picture) -> bool:
    """Whether it is one grey or RGB plane."""
    plane = picture.size("Y") * picture.size("X") * picture.size("S")
    return plane == math.prod(picture.shape) and picture.size("S") - picture.has_alpha in (1, 3)


def stored_type(picture: Picture, name: str) -> np.dtype[Any]:
    """The nearest that the format holds. Raises if it cannot hold the picture at all."""
    if not fits_photo(picture):
        raise InputError(f"it cannot hold an image of shape {picture.shape}; use .tif, .npy or .zarr")
    longest = _LONGEST_SIDE.get(_format(name), MOST_SAMPLES_AT_ONCE)
    if math.prod(picture.shape) > MOST_SAMPLES_AT_ONCE or max(picture.shape) > longest:
        raise InputError("it cannot hold so large an image; use .tif or .zarr")
    return np.dtype(np.uint16 if picture.dtype != np.uint8 and _format(name) in ("PNG", "PPM") else np.uint8)


def keeps(picture: Picture, name: str) -> set[str]:
    too_long = {key for key in ("EXIF", "XMP") if len(picture.extras.get(key, b"")) > _LONGEST_JPEG_SEGMENT}
    return _KEPT[_format(name)] - (too_long if _format(name) == "JPEG" else set())


def _options(picture: Picture, name: str) -> dict[str, Any]:
    kind, kept = _format(name), keeps(picture, name)
    extras = {key: value for key, value in picture.extras.items() if key in kept}
    options = {
        "icc_profile": picture.icc_profile if kind == "PNG" else profile_of(picture),
        "exif": extras.get("EXIF"),
        "xmp": extras.get("XMP"),
        "comment": extras.get("JPEG comment"),
        "extra": b"".join(
            marker + struct.pack(">H", len(data) + 2) + data
            for name, marker in _JPEG_SEGMENTS.items()
            for data in extras.get(name, ())
        ),
    }
    if picture.resolution and picture.resolution_unit in (2, 3):
        options["dpi"] = tuple(dots * (2.54 if picture.resolution_unit == 3 else 1) for dots in picture.resolution)
    if kind == "PNG":
        chunks = options["pnginfo"] = PngImagePlugin.PngInfo()
        if picture.gamma and not picture.icc_profile:
            chunks.add(b"gAMA", round(1e5 / float(picture.gamma)).to_bytes(4, "big"))
        if picture.colour_tags:
            chunks.add(b"cICP", bytes([*picture.colour_tags, 0, 1]))  # RGB, over the full range.
        if "XMP" in extras:
            chunks.add_itxt("XML:com.adobe.xmp", extras["XMP"].decode(errors="replace"))
        for key, text in extras.get("PNG text", {}).items():
            chunks.add_text(key, text)
    return _SETTINGS.get(kind, {}) | {key: value for key, value in options.items() if value}


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    kind, options = _format(name), _options(picture, name)
    pixels = np.asarray(arranged(picture, LEADING, "Y", "X", "S").pixels[...])
    pixels = pixels.reshape(picture.size("Y"), picture.size("X"), -1)
    pixels = pixels[..., :-1] if picture.has_alpha and "alpha" not in _KEPT[kind] else pixels
    if pixels.dtype == np.uint8 or pixels.shape[2] == 1:
        Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels).save(file, kind, **options)
    elif kind == "PPM":
        file.write(b"P6\n%d %d\n65535\n" % pixels.shape[1::-1] + pixels.astype(">u2").tobytes())
    else:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        file.write(data[:_PNG_HEADER_END] + _png_metadata(options) + data[_PNG_HEADER_END:])


def _png_metadata(options: dict[str, Any]) -> bytes:
    """The chunks that Pillow writes for these options, between the header and the pixels."""
    buffer = io.BytesIO()
    Image.new("RGB", (1, 1)).save(buffer, "PNG", **options)
    data, end = buffer.getvalue(), _PNG_HEADER_END
    while data[end + 4 : end + 8] != b"IDAT":
        end += struct.unpack_from(">I", data, end)[0] + 12
    return data[_PNG_HEADER_END:end]
