"""Turning files into 8-bit pictures for the screen. Only the last few photos are held in memory."""

import functools
import io
import math
import threading
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from restoration.formats.colour.models import profile_of
from restoration.formats.pixels.depth import full_scale
from restoration.view.choices import WHOLE_PHOTO, Box
from restoration.view.photo import Photo

_PHOTOS_IN_MEMORY = 4  # The photo in view and the next one, each before and after.
_THUMBNAILS_IN_MEMORY = 2000  # Each has about 10 kB.
_THUMBNAIL_PIXELS = 220**2
# One photo and one thumbnail are decoded at a time, which bounds the memory. Neither waits for the other.
_DECODING_PHOTO, _DECODING_THUMBNAIL = threading.Lock(), threading.Lock()


class Encoded(NamedTuple):
    """A picture for the browser, and the part of the photo that it covers."""

    content: bytes
    media_type: str
    box: Box


class Part(NamedTuple):
    """A rectangle of a photo in 8 bits, perhaps at a reduced size. The image's `info` holds its colour profile."""

    image: Image.Image
    box: Box

    @classmethod
    def of(cls, photo: Image.Image, box: Box, most_pixels: int, margin: int = 0) -> "Part":
        """Return that box of the photo with a margin, reduced to about `most_pixels` if it has more."""
        box = box.within(photo.height, photo.width, margin)
        scale = min(math.sqrt(most_pixels / box.area), 1)
        size = math.ceil(box.width * scale), math.ceil(box.height * scale)
        corners = box.left, box.top, box.left + box.width, box.top + box.height
        return cls(photo.resize(size, Image.Resampling.BICUBIC, corners, reducing_gap=1.5), box)

    @property
    def scale(self) -> float:
        """The number of the image's pixels across one pixel of the photo."""
        return self.image.width / self.box.width

    def values(self) -> np.ndarray:
        """Return the 8-bit pixels as (height, width, colours)."""
        return np.atleast_3d(np.asarray(self.image))

    def showing(self, values: np.ndarray) -> "Part":
        """Return the same part with other (height, width, colours) values, from 0 to 1."""
        return self._replace(image=as_image(values, self.image.info.get("icc_profile")))

    def encoded(self) -> Encoded:
        """Return a PNG if the part has the photo's own pixels, and otherwise a fine JPEG, which is much quicker."""
        file, kind = io.BytesIO(), "png" if self.scale == 1 else "jpeg"
        options = {"compress_level": 1} if kind == "png" else {"quality": 92, "subsampling": 0}
        self.image.save(file, kind, icc_profile=self.image.info.get("icc_profile"), **options)
        return Encoded(file.getvalue(), f"image/{kind}", self.box)


class _Levels(NamedTuple):
    """The restored values that are drawn as black and as white, and the original's full scale in stored units."""

    black: float
    white: float
    full_scale: int


def as_image(plane: np.ndarray, profile: bytes | None = None) -> Image.Image:
    """Return a (height, width, colours) array, of 8 bits or of values from 0 to 1, as an 8-bit image."""
    if plane.dtype != np.uint8:
        plane = np.rint(255 * np.nan_to_num(plane).clip(0, 1)).astype(np.uint8)
    image = Image.fromarray(plane[..., 0] if plane.shape[2] == 1 else plane)
    image.info["icc_profile"] = profile
    return image


def displayed(original: Path, result: Path | None = None) -> Image.Image:
    """Return the whole original for the screen or, if it is given, its restored file at the same levels."""
    with _DECODING_PHOTO:
        image, levels = _remembered(original, _version(original), None)
        return image if result is None else _remembered(result, _version(result), levels)[0]


def thumbnail(original: Path) -> Encoded:
    """Return a small picture of the photo. Raises `InputError` if the page cannot show the file."""
    with _DECODING_THUMBNAIL:
        return _thumbnail(original, _version(original))


def _version(path: Path) -> tuple[Path, int]:
    """Return a key for the caches that changes when the file does. Decoding a missing file will name the cause."""
    return path.absolute(), path.stat().st_mtime_ns if path.exists() else 0


@functools.lru_cache(_PHOTOS_IN_MEMORY)
def _remembered(path: Path, version: object, levels: _Levels | None) -> tuple[Image.Image, _Levels]:
    return _decoded(path, levels)


@functools.lru_cache(_THUMBNAILS_IN_MEMORY)
def _thumbnail(path: Path, version: object) -> Encoded:
    return Part.of(_decoded(path, None)[0], WHOLE_PHOTO, _THUMBNAIL_PIXELS).encoded()


def _decoded(path: Path, levels: _Levels | None) -> tuple[Image.Image, _Levels]:
    """Return the file as an 8-bit image, and the levels that were used. Without `levels`, its pixels decide them."""
    photo = Photo.open(path)
    plane = photo.plane(photo.pixels())
    levels = levels or _levels_of(plane)
    if plane.dtype != np.uint8:
        # A result whose peaks pass the top of the original's type is stored as floats, in the original's units.
        scale = levels.full_scale if plane.dtype.kind == "f" else full_scale(plane.dtype)
        plane = (plane.astype(np.float32) / scale - levels.black) / (levels.white - levels.black)
    return as_image(plane, profile_of(photo.source.picture)), levels


def _levels_of(plane: np.ndarray) -> _Levels:
    """Return the type's full range, unless the values lie outside it or would look black in it."""
    scale, step = full_scale(plane.dtype), math.isqrt(plane.size // 100_000) + 1
    low, high = np.nanquantile(plane[::step, ::step] / scale, (0.001, 0.999)).tolist()
    is_usual = (low >= 0 and 0.1 < high <= 1) or plane.dtype == np.uint8 or not high > low
    return _Levels(0, 1, scale) if is_usual else _Levels(low, high, scale)
