"""A mask file: an image that marks the pixels which are to be filled in."""

from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np

from restoration import progress
from restoration.arrays.layout import Layout
from restoration.errors import warn
from restoration.formats.picture import Picture
from restoration.formats.reading import load_pixels, open_picture, read_window


class Marked(Enum):
    """Which of a mask file's pixels are the marked ones."""

    NOT_BLACK = "not black"
    PAINTED = "opaque and not black"
    OPAQUE = "opaque"
    TRANSPARENT = "transparent"


@dataclass(frozen=True)
class Mask:
    """A mask file, fitted to the axes of the image that it serves."""

    path: Path
    picture: Picture
    shape: tuple[int, ...]  # One size for each of the image's axes; 1 where the mask is the same all along it.
    marked: Marked

    @classmethod
    def open(cls, path: Path, layout: Layout) -> "Mask":
        """Open the file, and raise `InputError` if its shape does not fit the image."""
        picture = open_picture(path)
        shape = tuple(size for size, axis in zip(picture.shape, picture.axes, strict=True) if axis != "S")
        shape = tuple(layout.fit_mask(np.broadcast_to(False, shape)).shape)
        marked = _marked_with_alpha(load_pixels(picture, path)) if picture.has_alpha else Marked.NOT_BLACK
        mask = cls(path, picture, shape, marked)
        if marked is not Marked.NOT_BLACK:
            progress.listener().say(f"The mask has transparency, and the part that is {marked.value} is filled in.")
        if isinstance(picture.pixels, np.ndarray) and not mask.read(tuple(slice(0, size) for size in shape)).any():
            warn(f"the mask {path.name} is black everywhere, so it marks no pixel to fill in")
        return mask

    def read(self, window: tuple[slice, ...]) -> np.ndarray:
        """Return True at the marked pixels of a window of the image, in a shape that broadcasts to the window."""
        window = tuple(part if size > 1 else slice(0, 1) for part, size in zip(window, self.shape, strict=True))
        long_parts = (part for part, size in zip(window, self.shape, strict=True) if size > 1)
        key = tuple(
            next(long_parts) if size > 1 and axis != "S" else slice(0, size)
            for size, axis in zip(self.picture.shape, self.picture.axes, strict=True)
        )
        brightness, is_opaque = _split(read_window(self.picture, self.path, key), self.picture)
        marks = {
            Marked.NOT_BLACK: brightness != 0,
            Marked.PAINTED: (brightness != 0) & is_opaque,
            Marked.OPAQUE: is_opaque,
            Marked.TRANSPARENT: ~is_opaque,
        }
        return marks[self.marked].reshape([part.stop - part.start for part in window])


def _split(pixels: np.ndarray, picture: Picture) -> tuple[np.ndarray, np.ndarray]:
    """Return the magnitude of each pixel's largest colour sample, and whether the pixel is visible at all."""
    samples = np.moveaxis(pixels, picture.axes.index("S"), 0) if "S" in picture.axes else pixels[None]
    if picture.has_alpha:
        return np.abs(samples[:-1]).max(0), samples[-1] != 0
    return np.abs(samples).max(0), np.ones(samples.shape[1:], bool)


def _marked_with_alpha(picture: Picture) -> Marked:
    """Decide whether the colours or the alpha of a loaded mask hold the marks.

    The colours do if they show strokes of one brightness on black. Otherwise the marks are strokes on a transparent
    layer, or holes erased from an opaque one, and the smaller of the two parts is the marked one.
    """
    brightness, is_opaque = _split(picture.pixels, picture)
    if is_opaque.all() or not is_opaque.any():
        return Marked.NOT_BLACK
    painted = brightness[is_opaque & (brightness != 0)]
    if painted.size and not brightness.all() and np.mean(painted == painted.max()) > 0.5:
        return Marked.PAINTED
    return Marked.OPAQUE if is_opaque.mean() <= 0.5 else Marked.TRANSPARENT
