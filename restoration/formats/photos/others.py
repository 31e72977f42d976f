"""The long tail, through imageio: GIF, JPEG 2000, TGA, PSD and the rest.

Only its Pillow plugin is asked, and it is handed an open file: other plugins download programs or unpickle, and imageio
takes some file names for addresses.
"""

import re
from dataclasses import replace
from pathlib import Path

import imageio.v3 as imageio
import numpy as np
from PIL import Image

from restoration.errors import InputError
from restoration.formats.colour.models import to_rgb, widened
from restoration.formats.photos.common import photo
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, OTHER_FRAMES, Origin, Picture, check_size

_POSTSCRIPT = (b"%!PS", b"\xc5\xd0\xd3\xc6")  # Pillow would run Ghostscript on it.
_JPEG_2000_DEPTH = re.compile(rb"\xff\x4f\xff\x51.{38}(.)", re.DOTALL)


def read(path: Path, series: int) -> Picture:
    with path.open("rb") as file:
        try:
            if file.read(4) in _POSTSCRIPT:
                raise Image.UnidentifiedImageError
            header = Image.open(file)
        except Image.UnidentifiedImageError:
            raise InputError("it is not an image of any kind that is read here") from None
        except Image.DecompressionBombError as error:
            raise InputError(f"it declares more values than the limit for its kind ({error})") from None
        frames = getattr(header, "n_frames", 1) if header.format == "GIF" else 1
        check_size((frames, header.height, header.width, 4), MOST_SAMPLES_AT_ONCE)
        if header.format == "JPEG2000" and (deep := _deep_jpeg_2000(path)) is not None:
            return photo(deep, header.info, Image.Exif())
        is_inked, profile = header.mode == "CMYK", header.info.get("icc_profile")
        has_more = getattr(header, "n_frames", 1) > frames
        is_plain = header.mode in ("L", "LA", "RGB", "RGBA", "F", "CMYK") or header.mode.startswith("I")
        mode = None if is_plain and frames == 1 else "RGBA" if header.has_transparency_data else "RGB"
        file.seek(0)
        pixels = imageio.imread(file, plugin="pillow", index=0 if frames == 1 else None, mode=mode)
    if frames == 1:
        picture = photo(to_rgb(pixels, "CMYK", profile) if is_inked else pixels, header.info, Image.Exif())
        picture.extras[OTHER_FRAMES] = has_more
        return replace(picture, icc_profile=None, gamma=None) if is_inked else picture
    interval = header.info.get("duration", 0) / 1000
    return Picture(pixels, "TYXS", has_alpha=mode == "RGBA", origin=Origin.CAMERA, interval=interval)


def _deep_jpeg_2000(path: Path) -> np.ndarray | None:
    """Pillow would cut deep colour to 8 bits."""
    data = path.read_bytes()
    found = _JPEG_2000_DEPTH.search(data)
    if found is None or not 8 < (bits := found[1][0] + 1) <= 16:
        return None
    import imagecodecs

    return widened(np.asarray(imagecodecs.jpeg2k_decode(data)), bits)
