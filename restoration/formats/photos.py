"""PNG, JPEG, BMP, WebP and PGM/PPM, through Pillow; and the 16-bit colour that Pillow would cut to 8."""

import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from restoration.errors import InputError, warn
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture, check_size, orient

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".pgm": "PPM",
    ".ppm": "PPM",
    ".pnm": "PPM",
}
LONGEST_SIDE = {"JPEG": 65500, "WEBP": 16383}
_ORIENTATION = 0x0112
_PNG_DEPTH, _PNG_HEADER_END = 24, 33


def _open(path: Path) -> Any:
    """As `Image.open`, without its process-wide size limit, which is below what microscopes write."""
    Image.preinit()
    with path.open("rb") as file:
        start = file.read(16)
    if start[8:12] == b"WEBP":
        Image.init()
    for name in set(FORMATS.values()) & set(Image.OPEN):
        factory, accepts = Image.OPEN[name]
        if accepts is not None and accepts(start) is True:
            return factory(path)  # type: ignore[call-arg, arg-type]
    raise InputError("it is not a PNG, TIFF, JPEG, BMP, WebP, PGM or .npy file")


def read_photo(path: Path) -> Picture:
    with _open(path) as image:
        check_size((image.height, image.width, len(image.getbands())), MOST_SAMPLES_AT_ONCE)
        if image.format != "MPO" and getattr(image, "n_frames", 1) > 1:
            warn(f"{path.name} is animated; only its first frame is read")
        pixels = _deep_colour(path, image)
        if pixels is None:
            pixels = _decode(image)
        exif, dpi = image.getexif(), image.info.get("dpi")
        orientation = exif.pop(_ORIENTATION, 1)
        picture = Picture(
            pixels,
            "YXS"[: pixels.ndim],
            has_alpha=pixels.ndim == 3 and pixels.shape[2] in (2, 4),
            icc_profile=None if image.mode == "CMYK" else image.info.get("icc_profile"),
            exif=exif.tobytes() if len(exif) else None,
            resolution=(float(dpi[0]), float(dpi[1])) if dpi and min(dpi) > 0 else None,
        )
    return orient(picture, orientation)


def _deep_colour(path: Path, image: Any) -> np.ndarray | None:
    if image.format == "PNG" and len(image.getbands()) > 1:
        data = path.read_bytes()
        if data[_PNG_DEPTH] == 16:
            import imagecodecs

            return np.asarray(imagecodecs.png_decode(data))
    if image.format == "PPM" and image.mode == "RGB":
        decoder, _, offset, arguments = image.tile[0]
        if decoder == "ppm" and arguments[-1] > 255:
            values = np.fromfile(path, ">u2", image.height * image.width * 3, offset=offset)
            return np.rint(values * (65535 / arguments[-1])).astype(np.uint16).reshape(image.height, image.width, 3)
    return None


def _decode(image: Any) -> np.ndarray:
    if image.mode.startswith("I"):
        return np.asarray(image).astype(np.uint16)
    if image.mode == "CMYK":
        warn("a CMYK image is converted to RGB")
    if image.mode == "1":
        return np.asarray(image.convert("L"))
    if image.mode not in ("L", "LA", "RGB", "RGBA", "F") or "transparency" in image.info:
        mode = "L" if image.mode == "L" else "RGB"
        return np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    return np.asarray(image)


def storable(picture: Picture, suffix: str) -> tuple[np.dtype[Any], bool]:
    """The nearest depth that the format holds, and whether it holds alpha."""
    name = FORMATS[suffix]
    deep = picture.dtype != np.uint8 and name in ("PNG", "PPM")
    return np.dtype(np.uint16 if deep else np.uint8), name in ("PNG", "WEBP")


def write_photo(path: Path, suffix: str, pixels: np.ndarray, like: Picture) -> None:
    """`pixels` is (height, width) or (height, width, samples), of a depth that the format holds."""
    name = FORMATS[suffix]
    options: dict[str, Any] = {
        "JPEG": {"quality": 95, "subsampling": 0},
        "WEBP": {"lossless": True, "exact": True},
    }.get(name, {})  # type: ignore[assignment]
    options |= {key: value for key, value in (("icc_profile", like.icc_profile), ("exif", like.exif)) if value}
    if like.resolution and like.resolution_unit in (2, 3):
        options["dpi"] = tuple(density * (2.54 if like.resolution_unit == 3 else 1) for density in like.resolution)
    if pixels.dtype == np.uint8 or pixels.ndim == 2:
        Image.fromarray(pixels).save(path, name, **options)
    elif name == "PPM":
        path.write_bytes(b"P6\n%d %d\n65535\n" % pixels.shape[1::-1] + pixels.astype(">u2").tobytes())
    else:
        import imagecodecs

        data = bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
        path.write_bytes(data[:_PNG_HEADER_END] + _png_metadata(options) + data[_PNG_HEADER_END:])


def _png_metadata(options: dict[str, Any]) -> bytes:
    """The chunks that Pillow writes for these options, between the header and the pixels."""
    buffer = io.BytesIO()
    Image.new("RGB", (1, 1)).save(buffer, "PNG", **options)
    data, end = buffer.getvalue(), _PNG_HEADER_END
    while data[end + 4 : end + 8] != b"IDAT":
        end += struct.unpack_from(">I", data, end)[0] + 12
    return data[_PNG_HEADER_END:end]
