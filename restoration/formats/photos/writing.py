"""Write PNG, JPEG, BMP, WebP and PGM/PPM: one grey or RGB plane, of 8 bits or, where the format allows, of 16."""

import io
import math
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from restoration.errors import InputError
from restoration.formats.colour.models import profile_of
from restoration.formats.photos import jpeg, png, webp
from restoration.formats.photos.metadata import exif, names
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture
from restoration.formats.pixels.axes import LEADING, arranged
from restoration.formats.table import WRITERS

_LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}  # In pixels.
_TAGS = {"colour profile", names.EXIF, names.XMP}
_KEPT = {
    "PNG": {*_TAGS, "print resolution", "alpha", "HDR colour tags", names.IPTC, names.PNG_TEXT, names.PNG_CHUNKS},
    "JPEG": {*_TAGS, "print resolution", names.IPTC, names.EXTENDED_XMP, names.JPEG_COMMENT},
    "WEBP": {*_TAGS, "alpha"},
    "BMP": {"print resolution"},
    "PPM": set(),
}


def _format(name: str) -> str:
    """Return Pillow's name for the format that a file name's suffix stands for."""
    return WRITERS[Path(name).suffix.lower()].name


def fits_photo(picture: Picture) -> bool:
    """Return whether the picture is one grey or RGB plane, with or without alpha."""
    plane = picture.size("Y") * picture.size("X") * picture.size("S")
    return plane == math.prod(picture.shape) and picture.size("S") - picture.has_alpha in (1, 3)


def stored_type(picture: Picture, name: str) -> np.dtype[Any]:
    """Return the nearest type that the format holds, or raise an InputError if it cannot hold the picture at all."""
    if not fits_photo(picture):
        raise InputError(f"it cannot hold an image of shape {picture.shape}; use .tif, .npy or .zarr")
    longest = _LONGEST_SIDE.get(_format(name), MOST_SAMPLES_AT_ONCE)
    if math.prod(picture.shape) > MOST_SAMPLES_AT_ONCE or max(picture.shape) > longest:
        raise InputError("it cannot hold so large an image; use .tif or .zarr")
    return np.dtype(np.uint16 if picture.dtype != np.uint8 and _format(name) in ("PNG", "PPM") else np.uint8)


def keeps(picture: Picture, name: str) -> set[str]:
    """Return the names of the metadata that a file of this name keeps of the picture."""
    return _KEPT[_format(name)] - (jpeg.too_long(picture.extras) if _format(name) == "JPEG" else set())


def _pillow_options(picture: Picture, name: str) -> dict[str, Any]:
    """Return the options of `Image.save` that set the quality and store the metadata, for any format but PNG."""
    kept = keeps(picture, name)
    extras = {key: value for key, value in picture.extras.items() if key in kept}
    options: dict[str, Any] = {"icc_profile": profile_of(picture) or b""}
    if names.EXIF in extras:
        options["exif"] = exif.PREFIX + extras[names.EXIF]
    if picture.resolution and picture.resolution_unit in (2, 3):
        options["dpi"] = tuple(dots * (2.54 if picture.resolution_unit == 3 else 1) for dots in picture.resolution)
    if _format(name) == "JPEG":
        options |= {"quality": 95, "subsampling": 0, "extra": jpeg.metadata_segments(extras, picture.record)}
    elif _format(name) == "WEBP":
        options |= {"lossless": True, "exact": True, "xmp": extras.get(names.XMP, b"")}
    return options


def _as_image(pixels: np.ndarray) -> Image.Image:
    """Return (height, width, samples) pixels as a Pillow image."""
    return Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)


def _encoded_png(pixels: np.ndarray) -> bytes:
    """Return a PNG file that holds these (height, width, samples) pixels and nothing else."""
    if pixels.dtype == np.uint8 or pixels.shape[2] == 1:
        _as_image(pixels).save(buffer := io.BytesIO(), "PNG")
        return buffer.getvalue()
    import imagecodecs  # Pillow cannot write 16-bit colour.

    return bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    """Write the picture and its metadata to `file`, in the format that the suffix of `name` stands for."""
    kind = _format(name)
    pixels = np.asarray(arranged(picture, LEADING, "Y", "X", "S").pixels[...])
    pixels = pixels.reshape(picture.size("Y"), picture.size("X"), -1)
    pixels = pixels[..., :-1] if picture.has_alpha and "alpha" not in _KEPT[kind] else pixels
    if kind == "PNG":
        file.write(png.with_metadata(_encoded_png(pixels), picture))
    elif kind == "PPM" and pixels.dtype != np.uint8 and pixels.shape[2] == 3:
        file.write(b"P6\n%d %d\n65535\n" % pixels.shape[1::-1] + pixels.astype(">u2").tobytes())
    elif kind == "WEBP" and picture.record:
        _as_image(pixels).save(buffer := io.BytesIO(), kind, **_pillow_options(picture, name))
        height, width = pixels.shape[:2]
        file.write(webp.with_record(buffer.getvalue(), picture.record, width, height, picture.has_alpha))
    else:
        _as_image(pixels).save(file, kind, **_pillow_options(picture, name))
