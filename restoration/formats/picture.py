"""An image as a file holds it, with what it takes to write a like one."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from restoration.errors import InputError

MOST_SAMPLES_AT_ONCE = 2**30  # For what must be decoded in one piece: a PNG or JPEG, or one strip of a TIFF.
MOST_SAMPLES = 2**44  # For TIFF, Zarr and .npy, which are read a piece at a time.


@dataclass
class Picture:
    pixels: Any  # An array, or anything with a shape and dtype that slices like one; as displayed.
    axes: str  # One letter an axis, as in tifffile: Y, X, Z, T, C; S for colour samples; Q for unknown.
    has_alpha: bool = False  # The last sample.
    icc_profile: bytes | None = None
    exif: Any = None
    resolution: tuple[float, float] | None = None  # Pixels a unit, across and down.
    resolution_unit: int = 2  # As in TIFF: 1 none, 2 inch, 3 centimetre.
    voxel: dict[str, float] = field(default_factory=dict)  # The step along Z, Y and X, where it is known.
    flavour: str | None = None  # "imagej", "ome" or "zarr": whose `metadata` this is.
    metadata: dict[str, Any] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.pixels.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type that a restored copy is stored in. One bit cannot hold a restored value, so it becomes 8."""
        dtype = np.dtype(self.pixels.dtype)
        return np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")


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
