"""Converting what instruments' headers say into µm, seconds, refractive indices, modes and Airy units."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from restoration.formats.picture import Channel, positive

_PREFIXES = {
    "p": 1e-12,
    "pico": 1e-12,
    "n": 1e-9,
    "nano": 1e-9,
    "μ": 1e-6,
    "u": 1e-6,
    "micro": 1e-6,
    "m": 1e-3,
    "milli": 1e-3,
    "c": 1e-2,
    "centi": 1e-2,
    "d": 0.1,
    "deci": 0.1,
    "": 1.0,
    "k": 1e3,
    "kilo": 1e3,
}
_MICROMETRES = {
    **{prefix + name: 1e6 * size for prefix, size in _PREFIXES.items() for name in ("m", "meter", "metre")},
    "micron": 1.0,
    "å": 1e-4,
    "a": 1e-4,
    "angstrom": 1e-4,
    "in": 25400.0,
    "inch": 25400.0,
    "inche": 25400.0,
}
_SECONDS = {
    **{prefix + name: size for prefix, size in _PREFIXES.items() for name in ("s", "sec", "second")},
    "min": 60.0,
    "minute": 60.0,
    "h": 3600.0,
    "hr": 3600.0,
    "hour": 3600.0,
    "d": 86400.0,
    "day": 86400.0,
}
_IMMERSIONS = {"oil": 1.518, "water": 1.333, "glyc": 1.47, "sil": 1.406, "air": 1.0, "dry": 1.0}
# The first word that is found decides, because a confocal's own scan often records transmitted light too.
_MODES = {
    **dict.fromkeys(("bright", "transmit", "phase", "dic", "differential", "hoffman", "t-pmt"), "bright-field"),
    **dict.fromkeys(("multiphoton", "twophoton", "two-photon"), "two-photon"),
    **dict.fromkeys(("spim", "lightsheet"), "light-sheet"),
    **dict.fromkeys(("confocal", "spinning"), "confocal"),
    "wide": "widefield",
}
# The magnification between the objective's image and the pinhole, in Leica's SP8 and Zeiss's LSM 700 and 800 series.
_PINHOLE_RELAYS = {"leica": 3.0, "zeiss": 1.9}
_SMALLEST_PINHOLE = 5.0  # In µm. A smaller diameter is no real pinhole's, but that of its image in the sample.


def _converted(value: Any, unit: Any, sizes: dict[str, float]) -> float | None:
    name = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    name = name.replace("\\u00b5", "μ").replace("\\u00c5", "å").replace("\\u212b", "å")  # ImageJ escapes these.
    size, number = sizes.get(name) or sizes.get(name.removesuffix("s")), positive(value)
    return float(f"{number * size:.12g}") if number and size else None


def micrometres(value: Any, unit: Any) -> float | None:
    """Return a length in µm, or None if the value or the unit is missing or is not a length."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    """Return a duration in seconds, or None if the value or the unit is missing or is not a duration."""
    return _converted(value, unit, _SECONDS)


def immersion_index(text: Any) -> float | None:
    """Return the refractive index of the medium that the text names, such as "Oil" or an objective's full name."""
    return next((index for name, index in _IMMERSIONS.items() if name in str(text).lower()), None)


def mode_of(*texts: Any) -> str | None:
    """Return the microscope's mode from the names of an acquisition mode, a contrast method or an illumination."""
    return next((mode for word, mode in _MODES.items() if word in str(texts).lower()), None)


def airy_units(
    diameter: float | None, nanometres: float | None, aperture: float | None, magnification: float | None, maker: Any
) -> float | None:
    """Return a pinhole's diameter, given in µm, in Airy units (1.22 λ / NA in the sample); None if a value is missing.

    `magnification` is the objective's, and `maker` is any text that may name the microscope's manufacturer.
    """
    if not (diameter and nanometres and aperture):
        return None
    if diameter >= _SMALLEST_PINHOLE:
        if not magnification:
            return None
        relay = next((factor for name, factor in _PINHOLE_RELAYS.items() if name in str(maker).lower()), 1.0)
        diameter /= magnification * relay
    return diameter / (1.22 * nanometres / 1000 / aperture)


def usual_step(times: Sequence[float]) -> float | None:
    """Return the median step between successive time stamps or positions, if it is positive."""
    return positive(f"{np.median(np.diff(times)):.6g}") if len(times) > 1 else None


def zeiss_channel(field: Callable[[str], Any], name: str | None = None, lut: np.ndarray | None = None) -> Channel:
    """Return a channel whose fields `field` looks up by the names that CZI gives them."""
    return Channel(
        name,
        lut,
        nanometres=positive(field("EmissionWavelength")),
        mode=mode_of(*map(field, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
        excitation=positive(field("ExcitationWavelength")),
        pinhole=positive(field("PinholeSizeAiry")),
    )
