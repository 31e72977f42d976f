"""`Picture`: an image as its file holds it, with the metadata that is needed to write a similar file."""

import math
from dataclasses import KW_ONLY, dataclass, field
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats.pixels.no_data import NoData

MOST_SAMPLES_AT_ONCE = 2**30  # The limit for data that is decoded in one piece, such as a PNG or one strip of a TIFF.
MOST_SAMPLES = 2**44  # The limit for data that is read a window at a time.
DESCRIPTION = "description"  # The name, in `Picture.extras`, of a file's free text, as bytes.
# Names, in `Picture.extras`, of things that several formats hold and no output keeps.
SETTINGS, OTHER_FRAMES, LEVELS = "instrument settings", "frames after the first", "coarser levels"


class Origin(Enum):
    """The kind of device that a file says it came from."""

    CAMERA = "camera"
    INSTRUMENT = "instrument"
    UNKNOWN = "unknown"


@dataclass
class Channel:
    """How one channel was acquired and how it is displayed. None stands for "not recorded"."""

    name: str | None = None
    lut: np.ndarray | None = None  # The display's lookup table: red, green and blue, as uint8 of shape (3, 256).
    shown: tuple[float, float] | None = None  # The display range: the values at the two ends of the LUT.
    nanometres: float | None = None  # The emission wavelength.
    mode: str | None = None  # The microscope's mode, as a PSF spec names it, or "bright-field".
    excitation: float | None = None  # The excitation wavelength, in nm.
    pinhole: float | None = None  # The confocal pinhole's diameter, in Airy units.

    @property
    def colour(self) -> tuple[int, ...] | None:
        """The LUT's red, green and blue if it is a plain ramp from black, and None otherwise."""
        if self.lut is None or np.abs(ramp(self.lut[:, -1]).astype(int) - self.lut).max() > 1:
            return None
        return tuple(self.lut[:, -1].tolist())


def ramp(colour: Any) -> np.ndarray:
    """Return the lookup table, of shape (3, 256), that runs from black to an 8-bit (red, green, blue)."""
    return np.rint(np.outer(colour, np.arange(256) / 255)).astype(np.uint8)


@dataclass
class Microscope:
    """The optics that all channels share. None stands for "not recorded"."""

    aperture: float | None = None  # The objective's numerical aperture.
    index: float | None = None  # The refractive index of the immersion medium.
    mode: str | None = None  # The mode of the channels that do not name their own.


@dataclass
class Picture:
    """Pixels and their metadata. Every reader returns one, and every writer takes one."""

    pixels: Any  # An array, or an object with a shape and a dtype that slices like one, oriented as it is displayed.
    axes: str  # A letter for each axis, as in tifffile: T, Z, C, Y, X, S for colour samples, and see `pixels.axes`.
    _: KW_ONLY
    unknown_names: str = "ZTC"  # The letters that axes of unknown meaning get, last first, if a format must name them.
    has_alpha: bool = False  # Whether the last sample along S is alpha.
    no_data: NoData | None = None  # The values that mark pixels which hold no data, in the units of `pixels`.
    files: tuple[Path, ...] = ()  # Every file that the picture is read from, as `reading.files_of` lists them.
    origin: Origin = Origin.UNKNOWN
    is_sky: bool = False  # Whether it comes from an astronomical format.
    is_mosaic: bool = False  # Whether its header says that it is an undeveloped Bayer mosaic.
    is_deconvolved: bool = False  # Whether its header says that it has been deconvolved already.
    series_count: int = 1  # The number of separate images in its file.
    dialect: str | None = None  # "imagej", "ome", or "ngff-" and a version. An output uses the same one if it can.

    voxel: dict[str, float] = field(default_factory=dict)  # The steps along Z, Y and X that are known.
    is_calibrated: bool = True  # Whether the steps are in µm. If the file names no unit, only their ratios count.
    angular_pixel: float | None = None  # The side of a pixel on the sky, in arcseconds.
    oversampling: float | None = None  # For a PSF, the number of its pixels across one pixel of the detector.
    interval: float | None = None  # The seconds between time points.
    channels: list[Channel] = field(default_factory=list)  # One for each index along C, or an empty list.
    microscope: Microscope = field(default_factory=Microscope)

    gamma: float | str | None = None  # The transfer function: a power (1 for linear light), "srgb", "pq" or "hlg".
    # The (type, data) chunks in which a PNG states its colours and the shape of its pixels.
    png_chunks: list[tuple[bytes, bytes]] = field(default_factory=list)
    icc_profile: bytes | None = None
    resolution: tuple[float, float] | None = None  # The print resolution in pixels per unit, across and down.
    resolution_unit: int = 2  # Numbered as in TIFF: 1 for none, 2 for inches and 3 for centimetres.
    # The records of runs, as JSON text: the one that the file holds, which no output keeps, and the one to write.
    found_record: bytes | None = field(default=None, repr=False)
    record: bytes | None = field(default=None, repr=False)
    # The format's own metadata, such as its EXIF or its OME-XML. Each key is the name that a warning uses if the
    # output cannot hold it. A value of True stands for something that the file has and no writer can carry over.
    extras: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.tidy()

    def tidy(self) -> None:
        """Drop the metadata that is empty, or that does not fit the picture's axes."""
        self.voxel = {axis: float(step) for axis, step in self.voxel.items() if axis in self.axes and positive(step)}
        self.interval = positive(self.interval) if "T" in self.axes else None
        self.extras = {name: value for name, value in self.extras.items() if value}
        if len(self.channels) != self.size("C"):
            self.channels = []

    def size(self, axis: str) -> int:
        """Return the length along the axis of that letter, or 1 if there is no such axis."""
        return self.shape[self.axes.index(axis)] if axis in self.axes else 1

    def metadata_names(self) -> list[str]:
        """Return the names of the metadata that the picture has, for comparison with what a writer `keeps`."""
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
            "HDR colour tags": self.gamma in ("pq", "hlg"),
            "print resolution": self.resolution and self.resolution_unit != 1 and not self.voxel,
        }
        return [name for name, value in has.items() if value] + list(self.extras)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the pixels, alpha included."""
        return tuple(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type in which a restored copy is stored. One bit cannot hold a restored value, so it becomes uint8."""
        dtype = np.dtype(self.pixels.dtype)
        return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


def positive(value: Any) -> float | None:
    """Return a header's value as a float if it is a finite positive number, and None otherwise."""
    try:
        return float(value) if 0 < float(value) < math.inf else None
    except (TypeError, ValueError):
        return None


def check_series(series: int, count: int) -> None:
    """Raise `InputError` unless a file of `count` images has one with the number `series`."""
    if not count:
        raise InputError("it holds no image")
    if not 0 <= series < count:
        raise InputError(f"it has no series {series}; it holds {count}, numbered from 0")


def check_size(shape: tuple[int, ...], limit: int) -> None:
    """Raise `InputError` if a header declares more than `limit` values. Call it before allocating memory."""
    if math.prod(shape) > limit:
        size = " × ".join(map(str, shape))
        raise InputError(f"it declares {size} values, more than the limit of {limit:,} for its kind")


def guess_axes(shape: tuple[int, ...]) -> str:
    """Return the axis letters for an array that names none. A last axis of length 3 or 4 is taken for colour."""
    colour = len(shape) >= 3 and shape[-1] in (3, 4)
    return ("Q" * len(shape) + "YX" + "S" * colour)[-len(shape) :]


def orient(picture: Picture, orientation: int) -> Picture:
    """Rotate and mirror the picture in place, as an EXIF or TIFF orientation says that it is displayed."""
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
