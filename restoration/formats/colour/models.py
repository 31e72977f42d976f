"""Convert other colour models to RGB, and read and make ICC profiles."""

import struct
from typing import Any

import imagecodecs
import numpy as np

from restoration.errors import warn

_ICC_TAG_TABLE, _ICC_COLOUR_SPACE = 128, slice(16, 20)
_ICC_CREATION_TIME = slice(24, 36)
D65 = (0.3127, 0.329)  # The (x, y) chromaticity of daylight white.
SRGB_PRIMARIES = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)  # The (x, y) chromaticities of red, green and blue.


def widened(pixels: np.ndarray, bits: int) -> np.ndarray:
    """Return integers of `bits` bits, scaled to the whole range of their type."""
    return np.rint(pixels * (np.iinfo(pixels.dtype).max / (2**bits - 1))).astype(pixels.dtype)


def _white(dtype: Any) -> float:
    """Return the value that stands for white in this type."""
    return np.iinfo(dtype).max if np.dtype(dtype).kind in "iu" else 1.0


def _as_type(values: np.ndarray, dtype: Any) -> np.ndarray:
    """Return values from 0 to 1 in this type, scaled to its range if it is an integer type."""
    return (values if np.dtype(dtype).kind == "f" else np.rint(values.clip(0, 1) * _white(dtype))).astype(dtype)


def to_rgb(samples: np.ndarray, model: str, profile: bytes | None = None) -> np.ndarray:
    """Return the RGB for "CMYK", "Lab" or "YCbCr" samples along the last axis, encoded as TIFF encodes them.

    CMYK goes through its ICC `profile` to sRGB, if it has one. Further samples, such as alpha, are passed through.
    """
    warn(f"a {model} image is converted to RGB")
    count = 4 if model == "CMYK" else 3
    values = samples[..., :count] / np.float32(_white(samples.dtype))
    if model == "CMYK" and profile and profile[_ICC_COLOUR_SPACE] == b"CMYK":
        inks = _as_type(values, np.uint16).reshape(1, -1, 4)
        srgb = srgb_profile()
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
    return np.concatenate([_as_type(rgb, samples.dtype), samples[..., count:]], -1)


def with_straight_alpha(samples: np.ndarray) -> np.ndarray:
    """Return premultiplied colours divided by their alpha, which is the last sample along the last axis."""
    colours, alpha = samples[..., :-1].astype(np.float32), samples[..., -1:]
    straight = np.divide(colours, alpha, np.zeros_like(colours), where=alpha > 0)
    return np.concatenate([_as_type(straight, samples.dtype), alpha], -1)


def profile_gamma(profile: bytes | None) -> float | None:
    """Return the exponent of an ICC profile's green or grey transfer function, or None if that is no plain power."""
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


def _with_fixed_date(profile: Any) -> bytes:
    """Return a new ICC profile with a fixed creation time, so that equal runs write equal files."""
    dated = bytearray(profile)
    dated[_ICC_CREATION_TIME] = struct.pack(">6H", 2000, 1, 1, 0, 0, 0)
    return bytes(dated)


def srgb_profile() -> bytes:
    """Return an ICC profile of sRGB."""
    return _with_fixed_date(imagecodecs.cms_profile("srgb"))


def rgb_profile(
    primaries: tuple[float, ...], curve: float | np.ndarray, is_grey: bool, white: tuple[float, ...] = D65
) -> bytes:
    """Return an ICC profile with these (x, y) chromaticities for red, green and blue, and for white.

    `curve` is the transfer function: an exponent, or a table of the linear values for evenly spaced encoded ones.
    """
    shape: Any = {"transferfunction": curve.astype(np.float32)} if isinstance(curve, np.ndarray) else {"gamma": curve}
    if is_grey:
        return _with_fixed_date(imagecodecs.cms_profile("gray", whitepoint=(*white, 1.0), **shape))
    corners = np.insert(primaries, (2, 4, 6), 1.0).tolist()
    return _with_fixed_date(imagecodecs.cms_profile("rgb", whitepoint=(*white, 1.0), primaries=corners, **shape))


def profile_of(picture: Any) -> bytes | None:
    """Return the picture's ICC profile, or else one that states its gamma, or None if it has neither."""
    if picture.icc_profile or not picture.gamma:
        return picture.icc_profile
    return rgb_profile(SRGB_PRIMARIES, picture.gamma, picture.size("S") < 3)
