"""PNG, JPEG, BMP, WebP, AVIF and PGM/PPM, through Pillow; and the deep colour that Pillow would cut to 8 bits."""

import importlib
import os
import re
import struct
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from restoration.formats import table
from restoration.formats.colour.models import profile_gamma, to_rgb, widened
from restoration.formats.colour.tags import with_colour_tags
from restoration.formats.photos.heif_boxes import Description
from restoration.formats.picture import (
    MOST_SAMPLES_AT_ONCE,
    OTHER_FRAMES,
    Origin,
    Picture,
    check_size,
    orient,
    positive,
)

_PLUGINS = {"PNG": "Png", "JPEG": "Jpeg", "BMP": "Bmp", "WEBP": "WebP", "PPM": "Ppm", "AVIF": "Avif"}
_ORIENTATION = 0x0112
_XMP_ORIENTATION = re.compile(rb'tiff:Orientation="\d"|<tiff:Orientation>\d</tiff:Orientation>')
_PNG_DEPTH = 24
_BMP_BIT_FIELDS = 3


def read(path: Path, series: int) -> Picture:
    with path.open("rb") as file:
        start = file.read(128)
    kind = table.recognise(path, start)
    assert kind is not None
    if kind.name == "BMP" and (pixels := _bit_fields(path, start)) is not None:
        return Picture(pixels, "YXS", has_alpha=pixels.shape[2] == 4, origin=Origin.CAMERA)
    described = Description(path.read_bytes()) if kind.name == "AVIF" else None
    if described is not None:
        described.check_size()
    importlib.import_module(f"PIL.{_PLUGINS[kind.name]}ImagePlugin")
    # `Image.open` has a process-wide size limit, which is below what microscopes write.
    opener: Any = Image.OPEN[kind.name][0]
    with opener(path) as image:
        check_size((image.height, image.width, len(image.getbands())), MOST_SAMPLES_AT_ONCE)
        pixels = _deep_colour(path, image) if described is None else _deep_avif(path, image, described.av1_bits)
        picture = photo(_decode(image) if pixels is None else pixels, image.info, image.getexif())
        if image.mode == "CMYK":
            picture.icc_profile = picture.gamma = None
        picture.origin = Origin.CAMERA if kind.name in ("JPEG", "WEBP", "AVIF") else picture.origin
        text = {key: str(value) for key, value in getattr(image, "text", {}).items() if not key.startswith("XML:")}
        picture.extras |= {"PNG text": text, OTHER_FRAMES: image.format != "MPO" and getattr(image, "n_frames", 1) > 1}
        picture.extras |= described.companions if described else _jpeg_extras(image) if kind.name == "JPEG" else {}
        tags = described.colour_tags if described else _png_colour_tags(path) if kind.name == "PNG" else None
        picture.colour_tags = tags if kind.name == "PNG" else None  # There they overrule a profile.
        return orient(with_colour_tags(picture, tags), image.getexif().get(_ORIENTATION, 1))


def _jpeg_extras(image: Any) -> dict[str, Any]:
    def segments(marker: str, start: bytes = b"") -> list[bytes]:
        return [data for name, data in image.applist if name == marker and data.startswith(start)]

    xmp = image.info.get("xmp") or b""
    has_gain_map = b"hdrgm:" in xmp or bool(segments("APP2", b"urn:iso:std:iso:ts:21496"))
    has_others = bool(segments("APP2", b"MPF"))
    return {
        "IPTC": segments("APP13"),
        "extended XMP": segments("APP1", b"http://ns.adobe.com/xmp/extension/"),
        "JPEG comment": image.info.get("comment"),
        "gain map": has_gain_map,
        "embedded pictures (a gain map, a depth map or a preview)": has_others and not has_gain_map,
        "embedded video": b"MotionPhoto" in xmp or b"MicroVideo" in xmp,
        "content credentials": bool(segments("APP11", b"JP")),
    }


def _png_colour_tags(path: Path) -> tuple[int, int] | None:
    with path.open("rb") as file:
        file.seek(8)
        while (chunk := struct.unpack(">I4s", file.read(8)))[1] not in (b"cICP", b"IDAT"):
            file.seek(chunk[0] + 4, os.SEEK_CUR)
        return struct.unpack("BB", file.read(2)) if chunk[1] == b"cICP" else None


def photo(pixels: np.ndarray, info: dict[Any, Any], exif: Image.Exif) -> Picture:
    """With the metadata of Pillow's `info`, less the orientation: the caller turns the pixels."""
    dpi, xmp, upright = info.get("dpi"), info.get("xmp") or b"", Image.Exif()
    upright.load(exif.tobytes())
    upright.pop(_ORIENTATION, None)
    png_gamma = None if "srgb" in info or info.get("icc_profile") else positive(info.get("gamma"))
    return Picture(
        pixels,
        "YXS"[: pixels.ndim],
        has_alpha=pixels.ndim == 3 and pixels.shape[2] in (2, 4),
        origin=Origin.CAMERA if pixels.ndim == 3 and pixels.shape[2] > 2 else Origin.UNKNOWN,
        icc_profile=info.get("icc_profile"),
        gamma=round(1 / png_gamma, 2) if png_gamma else profile_gamma(info.get("icc_profile")),
        resolution=(float(dpi[0]), float(dpi[1])) if dpi and all(map(positive, dpi)) else None,
        extras={
            "EXIF": upright.tobytes() if len(upright) else None,
            "XMP": _XMP_ORIENTATION.sub(b"", xmp.encode() if isinstance(xmp, str) else xmp),
        },
    )


def _deep_colour(path: Path, image: Any) -> np.ndarray | None:
    if image.format == "PNG" and (len(image.getbands()) > 1 or "transparency" in image.info):
        data = path.read_bytes()
        if data[_PNG_DEPTH] == 16:
            return np.asarray(imagecodecs.png_decode(data))
    if image.format == "PPM" and image.mode == "RGB":
        decoder, _, offset, arguments = image.tile[0]
        if decoder == "ppm" and arguments[-1] > 255:
            values = np.fromfile(path, ">u2", image.height * image.width * 3, offset=offset)
            return np.rint(values * (65535 / arguments[-1])).astype(np.uint16).reshape(image.height, image.width, 3)
    return None


def _deep_avif(path: Path, image: Any, bits: int) -> np.ndarray | None:
    if bits == 8:
        return None
    # Asked for one frame of several, imagecodecs writes past the end of its array.
    check_size((image.n_frames, image.height, image.width, 4), MOST_SAMPLES_AT_ONCE)
    frames = np.asarray(imagecodecs.avif_decode(path.read_bytes()))
    return widened(frames[0] if image.n_frames > 1 else frames, bits)


def _bit_fields(path: Path, start: bytes) -> np.ndarray | None:
    """A 32-bit BMP that gives a mask for each colour. Pillow knows only the commonest masks."""
    offset, header, width, height, _, bits, compression = struct.unpack_from("<IIiiHHI", start, 10)
    if header < 40 or bits != 32 or compression != _BMP_BIT_FIELDS:
        return None
    check_size((abs(height), abs(width), 4), MOST_SAMPLES_AT_ONCE)
    masks = [mask for mask in struct.unpack_from("<4I" if header >= 56 else "<3I", start, 54) if mask]
    words = np.memmap(path, "<u4", "r", offset, (abs(height), width))[:: -1 if height > 0 else 1]
    return np.rint(np.stack([(words & mask) / mask * 255 for mask in masks], -1)).astype(np.uint8)


def _decode(image: Any) -> np.ndarray:
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "CMYK":
        return to_rgb(np.asarray(image), "CMYK", image.info.get("icc_profile"))
    if image.mode not in ("L", "LA", "RGB", "RGBA", "F") or "transparency" in image.info:
        mode = "L" if image.mode in ("1", "L") else "RGB"
        return np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    return np.asarray(image)
