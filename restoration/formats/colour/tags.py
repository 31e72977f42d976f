"""Make ICC profiles for files that state their colours by tags: those of ITU-T H.273 (CICP), or chromaticities."""

from dataclasses import replace

import numpy as np

from restoration.errors import warn
from restoration.formats.colour import hdr
from restoration.formats.colour.models import D65, SRGB_PRIMARIES, rgb_profile
from restoration.formats.picture import Picture

_BT_601 = (0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
# The (x, y) of red, green and blue for each H.273 number. Number 2, "unspecified", is taken for sRGB.
_PRIMARIES = {
    **dict.fromkeys((1, 2), SRGB_PRIMARIES),
    5: (0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    **dict.fromkeys((6, 7), _BT_601),
    9: (0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    **dict.fromkeys((11, 12), _P3),
}
# The transfer function for each H.273 number. None stands for sRGB's, which viewers also use for those of video.
_CURVES: dict[int, float | str | None] = {
    **dict.fromkeys((1, 2, 6, 7, 13, 14, 15)),
    4: 2.2,
    5: 2.8,
    8: 1.0,
    16: "pq",
    17: 2.6,
    18: "hlg",
}
_TABLE_LENGTH = 1024
_RGB = 0  # The H.273 number for samples that are not converted to luma and chroma.
_NARROW_RANGE = (16 / 255, 235 / 255)  # The encoded values of black and white in video's narrow range.
_SAME_CHROMATICITY = 1e-3  # Programs round the chromaticities of sRGB differently, but by less than this.


def _transfer_table(curve: float | str | None, is_full_range: bool = True) -> np.ndarray:
    """Return the linear values for evenly spaced encoded ones, as an ICC profile tabulates them.

    The table ends at diffuse white. Viewers that can show HDR go by the colour tags instead.
    """
    encoded = np.linspace(0, 1, _TABLE_LENGTH)
    if not is_full_range:
        encoded = np.interp(encoded, _NARROW_RANGE, (0, 1))
    if isinstance(curve, str):
        return hdr.CURVES[curve].to_light(encoded).clip(0, 1)
    if curve is None:
        return np.where(encoded < 0.04045, encoded / 12.92, ((encoded + 0.055) / 1.055) ** 2.4)
    return encoded**curve


def with_colour_tags(picture: Picture, tags: tuple[int, int] | None, is_full_range: bool = True) -> Picture:
    """Return the picture with the transfer function, PNG chunk and ICC profile that its colour tags stand for.

    `tags` are the ITU-T H.273 numbers of the primaries and the transfer function. The pixels are not changed.
    """
    if tags is None:
        return picture
    primaries, curve = _PRIMARIES.get(tags[0]), _CURVES.get(tags[1])
    if picture.icc_profile and not isinstance(curve, str):
        return picture
    chunks = [(b"cICP", bytes([*tags, _RGB, is_full_range]))]
    if primaries is None or tags[1] not in _CURVES:
        warn(f"its colour tags, {tags}, are not known here, so only a PNG keeps its colours")
        return replace(picture, png_chunks=chunks)
    if primaries == SRGB_PRIMARIES and curve is None and is_full_range:
        return picture
    profile = picture.icc_profile or rgb_profile(primaries, _transfer_table(curve, is_full_range), _is_grey(picture))
    return replace(picture, png_chunks=chunks, gamma=curve, icc_profile=profile)


def with_chromaticities(picture: Picture, chromaticities: np.ndarray) -> Picture:
    """Return the picture with a profile for the (x, y) of its white, red, green and blue, unless they are sRGB's."""
    is_srgb = np.allclose(chromaticities, (*D65, *SRGB_PRIMARIES), atol=_SAME_CHROMATICITY)
    corners = np.c_[chromaticities[2:].reshape(3, 2), np.ones(3)]
    if is_srgb or _is_grey(picture) or chromaticities[1] == 0 or np.linalg.matrix_rank(corners) < 3:
        return picture
    curve = picture.gamma if isinstance(picture.gamma, float) else _transfer_table(None)
    white, primaries = tuple(chromaticities[:2].tolist()), tuple(chromaticities[2:].tolist())
    return replace(picture, icc_profile=rgb_profile(primaries, curve, is_grey=False, white=white))


def _is_grey(picture: Picture) -> bool:
    """Return whether the picture has one colour sample, with or without alpha."""
    return picture.size("S") < 3
