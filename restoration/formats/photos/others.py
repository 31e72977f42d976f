"""Read GIF, JPEG 2000, PSD, TGA and the other formats that Pillow knows."""

import contextlib
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from restoration.errors import InputError
from restoration.formats.photos import jpeg2000
from restoration.formats.photos.metadata import photoshop
from restoration.formats.photos.metadata.bundle import Metadata, read_exif
from restoration.formats.photos.pillow_images import decoded, photo, with_metadata
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, OTHER_FRAMES, Origin, Picture, check_size

_POSTSCRIPT = (b"%!PS", b"\xc5\xd0\xd3\xc6")  # Pillow would run Ghostscript on such a file.
_PSD, _PSD_HEADER_SIZE = b"8BPS", 26


def read(path: Path, series: int) -> Picture:
    """Return all the frames of a GIF, or the first image of a file of any other format."""
    with path.open("rb") as file, _our_size_limit():
        image = _opened(file)
        is_indexed = image.mode in ("P", "PA")
        samples = 3 + image.has_transparency_data if is_indexed else len(image.getbands())
        check_size((image.height, image.width, samples), MOST_SAMPLES_AT_ONCE)
        if image.format == "JPEG2000":
            return jpeg2000.read(path.read_bytes(), image)
        if image.format == "GIF" and image.n_frames > 1:
            return _animation(image)
        picture = photo(decoded(image), image.info, is_cmyk=image.mode == "CMYK")
        has_more = getattr(image, "n_frames", 1) > 1
        if image.format == "PSD":
            return with_metadata(picture, _psd_metadata(path), {"layers": has_more}, is_upright=True)
        picture.extras |= {OTHER_FRAMES: has_more, "comment": bool(image.info.get("comment"))}
        return picture


@contextlib.contextmanager
def _our_size_limit() -> Iterator[None]:
    """Put our limit on an image's size in the place of Pillow's, which is lower and holds for the whole process."""
    usual, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, MOST_SAMPLES_AT_ONCE // 2  # Pillow refuses twice this.
    try:
        yield
    except Image.DecompressionBombError:
        raise InputError(f"it declares more values than the limit of {MOST_SAMPLES_AT_ONCE:,} for its kind") from None
    finally:
        Image.MAX_IMAGE_PIXELS = usual


def _opened(file: BinaryIO) -> Any:
    """Return the file as a Pillow image, of which only the header has been read."""
    start = file.read(_PSD_HEADER_SIZE)
    if not start.startswith(_POSTSCRIPT):
        with contextlib.suppress(Image.UnidentifiedImageError):
            return Image.open(file)
    if start.startswith(_PSD) and len(start) == _PSD_HEADER_SIZE:
        raise InputError("it is a Photoshop file, and only those of 8 bits a channel are read here; export it as TIFF")
    raise InputError("it is not an image of any kind that is read here")


def _animation(image: Any) -> Picture:
    """Return a GIF's frames as (time, height, width, samples), each as it is displayed."""
    mode, interval = "RGBA" if image.has_transparency_data else "RGB", image.info.get("duration", 0) / 1000
    check_size((image.n_frames, image.height, image.width, len(mode)), MOST_SAMPLES_AT_ONCE)
    pixels = np.stack([np.asarray(frame.convert(mode)) for frame in ImageSequence.Iterator(image)])
    return Picture(pixels, "TYXS", has_alpha=mode == "RGBA", origin=Origin.CAMERA, interval=interval)


def _psd_metadata(path: Path) -> Metadata:
    """Return the EXIF, XMP and IPTC among a Photoshop file's resources, which follow its header and palette."""
    with path.open("rb") as file:
        file.seek(_PSD_HEADER_SIZE)
        file.read(struct.unpack(">I", file.read(4))[0])
        block = file.read(struct.unpack(">I", file.read(4))[0])
    tags, packet, iptc = (photoshop.find(block, number) for number in (photoshop.EXIF, photoshop.XMP, photoshop.IPTC))
    return Metadata(read_exif(tags), packet, photoshop.with_iptc(b"", iptc))
