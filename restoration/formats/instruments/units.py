"""Lengths in µm and times in seconds, from the units that headers name."""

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
# The first that a mode's name holds counts: transmitted light is often recorded by a confocal's own scan.
_MODES = {
    **dict.fromkeys(("bright", "transmit", "phase", "dic", "differential", "hoffman", "t-pmt"), "bright-field"),
    **dict.fromkeys(("multiphoton", "twophoton", "two-photon"), "two-photon"),
    **dict.fromkeys(("spim", "lightsheet"), "light-sheet"),
    **dict.fromkeys(("confocal", "spinning"), "confocal"),
    "wide": "widefield",
}


def _converted(value: Any, unit: Any, sizes: dict[str, float]) -> float | None:
    name = unicodedata.normalize("NFKC", str(unit)).strip().lower()
    name = name.replace("\\u00b5", "μ").replace("\\u00c5", "å").replace("\\u212b", "å")  # As ImageJ escapes them.
    size, number = sizes.get(name) or sizes.get(name.removesuffix("s")), positive(value)
    return float(f"{number * size:.12g}") if number and size else None


def micrometres(value: Any, unit: Any) -> float | None:
    """None if the value or the unit is missing, or is not a length."""
    return _converted(value, unit, _MICROMETRES)


def seconds(value: Any, unit: Any) -> float | None:
    return _converted(value, unit, _SECONDS)


def immersion_index(text: Any) -> float | None:
    """From a medium's name, or an objective's."""
    return next((index for name, index in _IMMERSIONS.items() if name in str(text).lower()), None)


def mode_of(*texts: Any) -> str | None:
    """From the names of a mode of acquisition, of a contrast method, or of a kind of illumination."""
    return next((mode for word, mode in _MODES.items() if word in str(texts).lower()), None)


def usual_step(times: Sequence[float]) -> float | None:
    """Between time stamps."""
    return positive(f"{np.median(np.diff(times)):.6g}") if len(times) > 1 else None


def zeiss_channel(field: Callable[[str], Any], name: str | None = None, lut: np.ndarray | None = None) -> Channel:
    """From its fields by the names that CZI gives them."""
    return Channel(
        name,
        lut,
        nanometres=positive(field("EmissionWavelength")),
        mode=mode_of(*map(field, ("AcquisitionMode", "ContrastMethod", "IlluminationType"))),
        excitation=positive(field("ExcitationWavelength")),
        pinhole=positive(field("PinholeSizeAiry")),
    )
