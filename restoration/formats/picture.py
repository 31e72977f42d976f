"""An image as a file holds it, with what it takes to write a like one."""

import math
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats.pixels.no_data import NoData

MOST_SAMPLES_AT_ONCE = 2**30  # For what must be decoded in one piece: a PNG or JPEG, or one strip of a TIFF.
MOST_SAMPLES = 2**44  # For what is read a piece at a time.
# Names for what a file has and no output keeps.
SETTINGS, OTHER_FRAMES, LEVELS = "instrument settings", "frames after the first", "coarser levels"


class Origin(Enum):
    """What a file says that it came from."""

    CAMERA = "camera"
    INSTRUMENT = "instrument"
    UNKNOWN = "unknown"


@dataclass
class Channel:
    name: str | None = None
    lut: np.ndarray | None = None  # (3, 256) uint8: the red, green and blue that it is shown in.
    shown: tuple[float, float] | None = None  # The values at the two ends of the LUT.
    nanometres: float | None = None  # Of the emission.
    mode: str | None = None  # As a PSF spec names it, or "bright-field"; else the microscope's.
    excitation: float | None = None  # In nm.
    pinhole: float | None = None  # In Airy units.

    @property
    def colour(self) -> tuple[int, ...] | None:
        """That of the LUT, if it is a plain ramp from black."""
        if self.lut is None or np.abs(ramp(self.lut[:, -1]).astype(int) - self.lut).max() > 1:
            return None
        return tuple(self.lut[:, -1].tolist())


def ramp(colour: Any) -> np.ndarray:
    return np.rint(np.outer(colour, np.arange(256) / 255)).astype(np.uint8)


@dataclass
class Microscope:
    aperture: float | None = None
    index: float | None = None  # The immersion's.
    mode: str | None = None  # For the channels that name none.


@dataclass
class Picture:
    """Every reader gives this, and every writer starts from it."""

    pixels: Any  # An array, or anything with a shape and dtype that slices like one; as displayed.
    axes: str  # One letter an axis, as in tifffile: Y, X, Z, T, C; S for colour samples; those of axes.py.
    _: KW_ONLY
    has_alpha: bool = False  # The last sample.
    no_data: NoData | None = None  # The values that mark pixels which hold no data, in the units of `pixels`.
    files: tuple[Path, ...] = ()  # Every file that it is read from, as `reading.files_of` lists them.
    origin: Origin = Origin.UNKNOWN
    is_sky: bool = False  # Its format is the astronomers'.
    series_count: int = 1  # How many separate images its file holds.
    dialect: str | None = None  # "imagej", "ome", "ngff-0.4" or "ngff-0.5". A copy is written alike, if it can be.

    voxel: dict[str, float] = field(default_factory=dict)  # The step along Z, Y and X, where it is known.
    is_calibrated: bool = True  # The steps are in µm; else the file names no unit, and only their ratios count.
    interval: float | None = None  # Between time points, in seconds.
    channels: list[Channel] = field(default_factory=list)  # One for each along C, or none.
    microscope: Microscope = field(default_factory=Microscope)

    gamma: float | str | None = None  # The file's own curve: a power, which is 1 for linear light; "pq"; "hlg".
    colour_tags: tuple[int, int] | None = None  # The primaries and the curve, as ITU-T H.273 numbers them.
    icc_profile: bytes | None = None
    resolution: tuple[float, float] | None = None  # For printing: pixels a unit, across and down.
    resolution_unit: int = 2  # As in TIFF: 1 none, 2 inch, 3 centimetre.
    # All else, under the name that a warning gives it if the output cannot hold it, such as "EXIF".
    extras: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tidy()

    def tidy(self) -> None:
        """Drop what is empty, or makes no sense for these axes."""
        self.voxel = {axis: float(step) for axis, step in self.voxel.items() if axis in self.axes and positive(step)}
        self.interval = positive(self.interval) if "T" in self.axes else None
        self.extras = {name: value for name, value in self.extras.items() if value}
        if len(self.channels) != self.size("C"):
            self.channels = []

    def size(self, axis: str) -> int:
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def metadata_names(self) -> list[str]:
        """Of what it has."""
        channels = self.channels
        has = {
            "no-data value": self.no_data and not self.no_data.is_nan,
            "axis names": set(self.axes) - set("QYXS"),
            "voxel size": self.voxel,
            "frame interval": self.interval,
            "channel names": any(channel.name for channel in channels),
            "channel colours": any(channel.colour for channel in channels),
            "LUTs": any(channel.lut is not None and not channel.colour for channel in channels),
            "display ranges": any(channel.shown for channel in channels),
            "optics": self.microscope.aperture or any(channel.nanometres for channel in channels),
            "colour profile": self.icc_profile or self.gamma,
            "HDR colour tags": isinstance(self.gamma, str),
            "print resolution": self.resolution and self.resolution_unit != 1 and not self.voxel,
        }
        return [name for name, value in has.items() if value] + list(self.extras)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that a restored copy is stored in. One bit cannot hold a restored value, so it becomes 8."""
        dtype = np.dtype(self.pixels.dtype)
        return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


def positive(value: Any) -> float | None:
    """A number from a header, unless it is missing or nonsense."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def check_series(series: int, count: int) -> None:
    if not count:
        raise InputError("it holds no image")
    if not 0 <= series < count:
        raise InputError(f"it has no series {series}; it holds {count}, numbered from 0")


def check_size(shape: tuple[int, ...], limit: int) -> None:
    if math.prod(shape) > limit:
        size = " × ".join(map(str, shape))
        raise InputError(f"it declares {size} values, more than the limit of {limit:,} for its kind")


def guess_axes(shape: tuple[int, ...]) -> str:
    """For an array that does not name its axes."""
    colour = len(shape) >= 3 and shape[-1] in (3, 4)
    return ("Q" * len(shape) + "YX" + "S" * colour)[-len(shape) :]


def orient(picture: Picture, orientation: int) -> Picture:
    """Turn the pixels as an EXIF or TIFF orientation says that they are displayed."""
    if orientation not in range(2, 9):
        return picture
    check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
    down, across = picture.axes.index("Y"), picture.axes.index("X")
    pixels = np.asarray(picture.pixels[...])
    if orientation >= 5:
        pixels = pixels.swapaxes(down, across)
        picture.resolution = picture.resolution and picture.resolution[::-1]
        picture.voxel = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in picture.voxel.items()}
    mirrored = (across,) * (orientation in (2, 3, 6, 7)) + (down,) * (orientation in (3, 4, 7, 8))
    picture.pixels = np.flip(pixels, mirrored)
    return picture
