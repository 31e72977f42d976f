"""From a Pillow image to a `Picture`."""

from typing import Any

import numpy as np

from restoration.formats.colour.models import profile_gamma, to_rgb
from restoration.formats.photos.metadata.bundle import Metadata
from restoration.formats.picture import Origin, Picture, orient, positive


def decoded(image: Any) -> np.ndarray:
    """Return the pixels as (height, width) or (height, width, samples): grey, RGB or CMYK, with any alpha last."""
    if image.mode.startswith("I"):
        return np.asarray(image)
    if image.mode not in ("L", "LA", "RGB", "RGBA", "CMYK", "F") or "transparency" in image.info:
        mode = "L" if image.mode in ("1", "L") else "RGB"
        return np.asarray(image.convert(mode + "A" * image.has_transparency_data))
    return np.asarray(image)


def photo(pixels: np.ndarray, info: dict[Any, Any], is_cmyk: bool = False) -> Picture:
    """Return a picture with the colour profile and resolution in Pillow's `info`. CMYK is converted to sRGB."""
    profile, dpi = info.get("icc_profile"), info.get("dpi")
    if is_cmyk:
        pixels, profile = to_rgb(pixels, "CMYK", profile), None
    return Picture(
        pixels,
        "YXS"[: pixels.ndim],
        has_alpha=pixels.ndim == 3 and pixels.shape[2] in (2, 4),
        origin=Origin.CAMERA if pixels.ndim == 3 and pixels.shape[2] > 2 else Origin.UNKNOWN,
        icc_profile=profile,
        gamma=profile_gamma(profile),
        resolution=(float(dpi[0]), float(dpi[1])) if dpi and all(map(positive, dpi)) else None,
    )


def with_metadata(picture: Picture, metadata: Metadata, extras: dict[str, Any], is_upright: bool = False) -> Picture:
    """Return the picture upright, with its cleaned metadata and the given further `extras`.

    `is_upright` says that the decoder has turned the pixels already.
    """
    picture = picture if is_upright else orient(picture, metadata.orientation)
    picture.extras |= extras | metadata.take_extras(picture.size("X"), picture.size("Y"))
    return picture
