"""Read PNG, JPEG, BMP, WebP, AVIF and PGM/PPM through Pillow, and 16-bit colour, which it would cut to 8 bits."""

import importlib
import io
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import Image

from restoration.formats import records
from restoration.formats.colour.models import widened
from restoration.formats.colour.tags import with_colour_tags
from restoration.formats.photos import jpeg, png, webp
from restoration.formats.photos.heif_boxes import Description
from restoration.formats.photos.metadata.bundle import Metadata
from restoration.formats.photos.pillow_images import decoded, photo, with_metadata
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, OTHER_FRAMES, Origin, Picture, check_size

_PNG_DEPTH_AT = 24
_BMP_BIT_FIELDS = 3


def read(path: Path, series: int) -> Picture:
    """Return the photo in a file of one of these formats, whatever the file's name."""
    data = path.read_bytes()
    readers = {b"\x89PNG": _read_png, b"\xff\xd8": _read_jpeg, b"BM": _read_bmp, b"RIFF": _read_webp, b"P": _read_ppm}
    return next((reader for mark, reader in readers.items() if data.startswith(mark)), _read_avif)(data)


def _opened(plugin: str, data: bytes) -> Any:
    """Return a Pillow image whose size is within our limit. `Image.open` would apply a lower limit of its own."""
    importlib.import_module(f"PIL.{plugin}ImagePlugin")
    opener: Any = Image.OPEN[plugin.upper()][0]
    image = opener(io.BytesIO(data))
    check_size((image.height, image.width, len(image.getbands())), MOST_SAMPLES_AT_ONCE)
    return image


def _read_png(data: bytes) -> Picture:
    """Return a PNG's picture, or the first frame of an animated one."""
    chunks = png.read_chunks(data)
    data = png.for_pillow(chunks)
    image = _opened("Png", data)
    is_deep_colour = data[_PNG_DEPTH_AT] == 16 and (len(image.getbands()) > 1 or "transparency" in image.info)
    pixels = np.asarray(imagecodecs.png_decode(data)) if is_deep_colour else decoded(image)
    picture = png.with_colours(photo(pixels, image.info), chunks)
    picture.found_record = dict(chunks).get(records.PNG_CHUNK)
    metadata, extras = png.read_metadata(chunks)
    picture.png_chunks += png.pixel_aspect(chunks, swaps_axes=metadata.orientation >= 5) + png.background(chunks)
    return with_metadata(picture, metadata, extras | {OTHER_FRAMES: image.n_frames > 1})


def _read_jpeg(data: bytes) -> Picture:
    """Return a JPEG's main picture."""
    image = _opened("Jpeg", data)
    picture = photo(decoded(image), image.info, is_cmyk=image.mode == "CMYK")
    picture = replace(picture, origin=Origin.CAMERA, found_record=jpeg.read_record(data))
    return with_metadata(picture, *jpeg.read_metadata(data))


def _read_webp(data: bytes) -> Picture:
    """Return a WebP's picture, or the first frame of an animated one."""
    image = _opened("WebP", data)
    picture = replace(photo(decoded(image), image.info), origin=Origin.CAMERA, found_record=webp.read_record(data))
    return with_metadata(picture, Metadata.from_info(image.info), {OTHER_FRAMES: image.n_frames > 1})


def _read_avif(data: bytes) -> Picture:
    """Return an AVIF's primary image, or the first frame of an animated one."""
    described = Description(data)
    described.check_size()
    image = _opened("Avif", data)
    if described.av1_bits == 8:
        pixels = decoded(image)
    else:
        # All frames are decoded, because imagecodecs writes past the end of its array when asked for one of several.
        check_size((image.n_frames, image.height, image.width, 4), MOST_SAMPLES_AT_ONCE)
        frames = np.asarray(imagecodecs.avif_decode(data))
        pixels = widened(frames[0] if image.n_frames > 1 else frames, described.av1_bits)
    picture = with_colour_tags(replace(photo(pixels, image.info), origin=Origin.CAMERA), described.colour_tags)
    extras = described.companions | {OTHER_FRAMES: image.n_frames > 1}
    return with_metadata(picture, Metadata.from_info(image.info), extras)


def _read_ppm(data: bytes) -> Picture:
    """Return the picture in a PBM, PGM, PPM or PFM file."""
    image = _opened("Ppm", data)
    decoder, _, offset, arguments = image.tile[0]
    if image.mode == "RGB" and decoder == "ppm" and (white := arguments[-1]) > 255:
        values = np.frombuffer(data, ">u2", image.height * image.width * 3, offset)
        return photo(np.rint(values * (65535 / white)).astype(np.uint16).reshape(image.height, image.width, 3), {})
    return photo(decoded(image).astype(np.uint16) if image.mode == "I" else decoded(image), {})


def _read_bmp(data: bytes) -> Picture:
    """Return a BMP's picture. A 32-bit one may give any bit mask for each colour, and Pillow knows only a few."""
    offset, header, width, height, _, bits, compression = struct.unpack_from("<IIiiHHI", data, 10)
    if header < 40 or bits != 32 or compression != _BMP_BIT_FIELDS:
        image = _opened("Bmp", data)
        return photo(decoded(image), image.info)
    check_size((abs(height), abs(width), 4), MOST_SAMPLES_AT_ONCE)
    masks = [mask for mask in struct.unpack_from("<4I" if header >= 56 else "<3I", data, 54) if mask]
    words = np.frombuffer(data, "<u4", abs(height) * width, offset).reshape(-1, width)[:: -1 if height > 0 else 1]
    pixels = np.rint(np.stack([(words & mask) / mask * 255 for mask in masks], -1)).astype(np.uint8)
    return photo(pixels, {"dpi": [dots * 0.0254 for dots in struct.unpack_from("<ii", data, 38)]})
