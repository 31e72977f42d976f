"""Colours that a file gives by the numbers of ITU-T H.273 (CICP), and no profile: wide gamuts, and HDR."""

from dataclasses import replace

import numpy as np

from restoration.errors import warn
from restoration.formats.colour import hdr
from restoration.formats.colour.models import SRGB_PRIMARIES, rgb_profile
from restoration.formats.picture import Picture

_BT_601 = (0.63, 0.34, 0.31, 0.595, 0.155, 0.07)
_P3 = (0.68, 0.32, 0.265, 0.69, 0.15, 0.06)
# The red, green and blue. Those of 2, "not given", are taken for sRGB's.
_PRIMARIES = {
    **dict.fromkeys((1, 2), SRGB_PRIMARIES),
    5: (0.64, 0.33, 0.29, 0.6, 0.15, 0.06),
    **dict.fromkeys((6, 7), _BT_601),
    9: (0.708, 0.292, 0.17, 0.797, 0.131, 0.046),
    **dict.fromkeys((11, 12), _P3),
}
# None is sRGB's curve, with which viewers show video's curves too.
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


def _light(curve: float | str | None) -> np.ndarray:
    """A profile's table, which ends at white. Viewers that know HDR go by the tags, and the others by this."""
    stored = np.linspace(0, 1, _TABLE_LENGTH)
    if isinstance(curve, str):
        return hdr.CURVES[curve].to_light(stored).clip(0, 1)
    if curve is None:
        return np.where(stored < 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)
    return stored**curve


def with_colour_tags(picture: Picture, tags: tuple[int, int] | None) -> Picture:
    """With the curve that they name, and with a profile that says the same to formats that have no such tags."""
    if tags is None:
        return picture
    primaries, curve = _PRIMARIES.get(tags[0]), _CURVES.get(tags[1])
    if picture.icc_profile and not isinstance(curve, str):
        return picture
    if primaries is None or tags[1] not in _CURVES:
        warn(f"its colour tags, {tags}, are not known here, so only a PNG keeps its colours")
        return replace(picture, colour_tags=tags)
    if primaries == SRGB_PRIMARIES and curve is None:
        return picture
    profile = picture.icc_profile or rgb_profile(primaries, _light(curve), is_grey=picture.size("S") < 3)
    return replace(picture, colour_tags=tags, gamma=curve, icc_profile=profile)
