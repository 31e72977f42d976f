"""Other colour models as RGB, and a file's own light curve."""

import struct
from typing import Any

import imagecodecs
import numpy as np

from restoration.errors import warn

_ICC_TAG_TABLE, _ICC_COLOUR_SPACE = 128, slice(16, 20)
_D65 = (0.3127, 0.329, 1.0)
SRGB_PRIMARIES = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)


def widened(pixels: np.ndarray, bits: int) -> np.ndarray:
    """Values of so many bits, spread over their type's whole range."""
    return np.rint(pixels * (np.iinfo(pixels.dtype).max / (2**bits - 1))).astype(pixels.dtype)


def _white(dtype: Any) -> float:
    return np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1.0


def _stored(values: np.ndarray, dtype: Any) -> np.ndarray:
    return (values if np.dtype(dtype).kind == "f" else np.rint(values.clip(0, 1) * _white(dtype))).astype(dtype)


def to_rgb(samples: np.ndarray, model: str, profile: bytes | None = None) -> np.ndarray:
    """From "CMYK", "Lab" or "YCbCr" as TIFF stores them, along the last axis. Further samples pass through."""
    warn(f"a {model} image is converted to RGB")
    count = 4 if model == "CMYK" else 3
    values = samples[..., :count] / np.float32(_white(samples.dtype))
    if model == "CMYK" and profile and profile[_ICC_COLOUR_SPACE] == b"CMYK":
        inks = _stored(values, np.uint16).reshape(1, -1, 4)
        srgb = bytes(imagecodecs.cms_profile("srgb"))
        rgb = imagecodecs.cms_transform(inks, profile, srgb, colorspace="cmyk", outcolorspace="rgb", planar=False)
        rgb = rgb.reshape(*values.shape[:-1], 3) / np.float32(65535)
    elif model == "CMYK":
        rgb = (1 - values[..., :3]) * (1 - values[..., 3:])
    elif model == "Lab":
        from skimage.color import lab2rgb

        signed = samples[..., 1:3].view(f"i{samples.itemsize}") / 256 ** (samples.itemsize - 1)
        rgb = lab2rgb(np.concatenate([100 * values[..., :1], signed], -1))
    else:
        luma, blue, red = np.moveaxis(values - (0, 128 / 255, 128 / 255), -1, 0)
        rgb = np.stack([luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue], -1)
    return np.concatenate([_stored(rgb, samples.dtype), samples[..., count:]], -1)


def with_straight_alpha(samples: np.ndarray) -> np.ndarray:
    """From colours that were multiplied by the alpha that follows them."""
    colours, alpha = samples[..., :-1].astype(np.float32), samples[..., -1:]
    straight = np.divide(colours, alpha, np.zeros_like(colours), where=alpha > 0)
    return np.concatenate([_stored(straight, samples.dtype), alpha], -1)


def profile_gamma(profile: bytes | None) -> float | None:
    """The power of an ICC profile's green or grey curve, if it is a plain power."""
    try:
        assert profile
        (count,) = struct.unpack_from(">I", profile, _ICC_TAG_TABLE)
        entries = struct.iter_unpack(">4sII", profile[_ICC_TAG_TABLE + 4 :][: 12 * count])
        start = next(offset for name, offset, _ in entries if name in (b"gTRC", b"kTRC"))
        kind, length, first = struct.unpack_from(">4s4xII", profile + bytes(4), start)
    except (AssertionError, struct.error, StopIteration):
        return None
    if kind == b"curv" and length <= 1:
        return round((first >> 16) / 256, 2) if length else 1.0
    return round(first / 65536, 2) if kind == b"para" and length == 0 else None


def rgb_profile(primaries: tuple[float, ...], curve: float | np.ndarray, is_grey: bool) -> bytes:
    """An ICC profile with these (x, y) for red, green and blue, and a power or a table of light."""
    shape: Any = {"transferfunction": curve.astype(np.float32)} if isinstance(curve, np.ndarray) else {"gamma": curve}
    if is_grey:
        return bytes(imagecodecs.cms_profile("gray", whitepoint=_D65, **shape))
    corners = np.insert(primaries, (2, 4, 6), 1.0).tolist()
    return bytes(imagecodecs.cms_profile("rgb", whitepoint=_D65, primaries=corners, **shape))


def profile_of(picture: Any) -> bytes | None:
    """The picture's own, or else one that states its curve."""
    if picture.icc_profile or not picture.gamma:
        return picture.icc_profile
    return rgb_profile(SRGB_PRIMARIES, picture.gamma, picture.size("S") < 3)
