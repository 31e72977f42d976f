"""Reading and writing the notes in which ImageJ describes a TIFF."""

import math
import re
from typing import Any

import numpy as np

from restoration.formats.instruments.units import micrometres, seconds
from restoration.formats.photos.previews import holds_picture
from restoration.formats.picture import Channel, Origin, Picture, ramp
from restoration.formats.pixels.axes import with_unknown_as
from restoration.formats.tiff.fiji_info import add_optics

NOTES = "ImageJ notes"
# The optics are among these because they are read from the notes, which are written back.
KEPT = {"optics", "voxel size", "frame interval", "channel colours", "LUTs", "display ranges", NOTES}
INVERTED = ramp((255, 255, 255))[:, ::-1]
# Keys that the writer states anew: from the shape, from the picture's own fields, and from its calibration.
_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
_IN_PICTURE = ("spacing", "finterval", "tunit", "LUTs", "Ranges", "min", "max")
_UNITS = ("unit", "yunit", "zunit")
_IMAGE_ROI = re.compile(rb"Iout.{44}\x00\x04", re.DOTALL)  # The subtype, at byte 48, is 4.
_LARGEST_FILE = 2**32 - 2**25


def describe(picture: Picture, notes: dict[str, Any], lut: np.ndarray | None) -> None:
    """Fill in the picture's calibration, channels and optics, and keep the other notes in its extras.

    `lut` is the TIFF's own palette, through which ImageJ displays plain intensities.
    """
    picture.dialect = "imagej"
    unit, (across, down) = notes.get("unit"), picture.resolution or (1, 1)
    # ImageJ leaves out a spacing of 1.
    steps = {"X": 1 / across, "Y": 1 / down, "Z": abs(notes.get("spacing", 1))}
    units = {"X": unit, "Y": notes.get("yunit", unit), "Z": notes.get("zunit", unit)}
    picture.is_calibrated = micrometres(1, unit) is not None
    if picture.is_calibrated:
        picture.voxel = {axis: micrometres(step, units[axis]) or 0 for axis, step in steps.items()}
    elif unit or "spacing" in notes:
        picture.voxel = steps
    if "Z" not in picture.axes and picture.voxel:
        picture.axes = with_unknown_as(picture.axes, "Z")
    picture.interval = seconds(notes.get("finterval"), notes.get("tunit", "s"))
    picture.extras["time step, whose unit is not known"] = notes.get("finterval") and not picture.interval
    if notes.get("finterval") and "T" not in picture.axes:
        picture.axes = with_unknown_as(picture.axes, "T")
    if "S" not in picture.axes:
        picture.channels = _channels(notes, lut, picture.size("C"))
        picture.origin = Origin.INSTRUMENT if picture.voxel or len(picture.axes) > 2 else Origin.UNKNOWN
    elif picture.is_calibrated and unit not in ("inch", "cm"):
        picture.origin = Origin.INSTRUMENT
    add_optics(picture, str(notes.get("Info", "")))
    dropped = (*_LAYOUT, *_IN_PICTURE, *(_UNITS if picture.is_calibrated else ()))
    rest = {key: value for key, value in notes.items() if key not in dropped}
    # An overlay, a plot or a property may hold a copy of the image.
    if previews := [key for key, value in rest.items() if holds_picture(_as_bytes(value)) or _has_image_roi(value)]:
        picture.extras[f"ImageJ {' and '.join(previews)} with an embedded picture"] = True
        rest = {key: value for key, value in rest.items() if key not in previews}
    picture.extras[NOTES] = rest if set(rest) - {"mode", "loop"} else None


def _as_bytes(value: Any) -> bytes:
    if isinstance(value, list | tuple):
        return b"".join(map(_as_bytes, value))
    return value if isinstance(value, bytes) else str(value).encode(errors="replace")


def _has_image_roi(value: Any) -> bool:
    """Return whether a note is an encoded ROI, or a list of them, that holds pixels of its own."""
    regions = value if isinstance(value, list | tuple) else [value]
    return any(isinstance(one, bytes) and _IMAGE_ROI.match(one) for one in regions)


def _channels(notes: dict[str, Any], lut: np.ndarray | None, count: int) -> list[Channel]:
    luts, ends = notes.get("LUTs", [lut]), notes.get("Ranges") or (notes.get("min"), notes.get("max"))
    luts = [luts] if isinstance(luts, np.ndarray) and luts.ndim == 2 else list(luts)
    channels = [Channel() for _ in range(count)]
    for channel, table in zip(channels, luts, strict=False):
        channel.lut = table if np.shape(table) == (3, 256) else None
    for channel, low, high in zip(channels, ends[::2], ends[1::2], strict=False):
        channel.shown = None if low is None or high is None else (float(low), float(high))
    return channels


def can_hold(picture: Picture) -> bool:
    """Return whether ImageJ can open a TIFF with the picture's axes, type and size."""
    axes = with_unknown_as(picture.axes, picture.unknown_names)
    is_ordered = axes == "".join(axis for axis in "TZCYXS" if axis in axes) and "Y" in axes
    types = ("uint8",) if "S" in axes else ("uint8", "uint16", "int16", "float32")
    is_small = math.prod(picture.shape) * picture.dtype.itemsize < _LARGEST_FILE
    return is_ordered and is_small and picture.dtype.name in types and picture.size("S") in (1, 3)


def tiff_options(picture: Picture) -> dict[str, Any]:
    """Return the arguments of tifffile's `write` that describe the picture to ImageJ."""
    channels, voxel = picture.channels, picture.voxel
    notes: dict[str, Any] = {"spacing": voxel.get("Z"), "finterval": picture.interval}
    notes["axes"] = with_unknown_as(picture.axes, picture.unknown_names)
    options: dict[str, Any] = {}
    if voxel:
        notes["unit"] = "um" if picture.is_calibrated else None
        options = {"resolution": (1 / voxel.get("X", 1), 1 / voxel.get("Y", 1)), "resolutionunit": 1}
    if channels and channels[0].shown:
        notes["min"], notes["max"] = channels[0].shown
    if len(channels) > 1 and all(channel.shown for channel in channels):
        notes["Ranges"] = tuple(end for channel in channels for end in channel.shown or ())
    if len(channels) > 1 and all(channel.lut is not None for channel in channels):
        notes |= {"LUTs": [channel.lut for channel in channels], "mode": "composite"}
    elif len(channels) == 1 and (lut := channels[0].lut) is not None:
        is_inverted = np.array_equal(lut, INVERTED)
        options |= {"photometric": "miniswhite"} if is_inverted else {"colormap": lut.astype(np.uint16) << 8}
    notes |= {key: _escaped(key, value) for key, value in picture.extras.get(NOTES, {}).items()}
    return options | {"metadata": {key: value for key, value in notes.items() if value is not None}}


def _escaped(key: str, value: Any) -> Any:
    """Return a value as one line of ASCII, for the description. Capitalised keys have their own tag, in UTF-16."""
    if not isinstance(value, str) or key[:1].isupper():
        return value
    return "".join(letter if " " <= letter <= "~" else f"\\u{ord(letter):04X}" for letter in value)
