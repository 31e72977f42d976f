"""The photo that the page shows, and the pictures of it that the page asks for."""

import io
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from restoration.arrays.layout import as_float
from restoration.errors import InputError
from restoration.formats.colour.models import profile_of
from restoration.formats.photos.writing import fits_photo
from restoration.formats.reading import open_picture
from restoration.jobs.inputs.psf_argument import load_psf
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.one.memory import fits_in_memory
from restoration.jobs.outputs.names import default_output
from restoration.options import AUTOMATIC
from restoration.view.notes import collected_notes


class Box(NamedTuple):
    """A rectangle of the photo, in pixels."""

    top: int
    left: int
    height: int
    width: int

    def of(self, plane: np.ndarray) -> np.ndarray:
        """Return this part of a (height, width, colours) array."""
        return plane[self.top : self.top + self.height, self.left : self.left + self.width]


@dataclass(frozen=True)
class Photo:
    """An opened photo. It never changes, so several tabs can show the same one."""

    job: Job
    source: Source
    name: str  # The path to show in the equivalent command.
    values: np.ndarray  # The pixels in floating point, in the file's own order of axes.
    shown: tuple[float, float]  # The values that are drawn as black and as white.
    notes: list[str]  # The warnings that reading it gave.

    @classmethod
    def open(cls, path: Path, name: str) -> "Photo":
        """Read the photo, or raise `InputError` if it is a stack or too large for memory."""
        with collected_notes() as notes:
            picture = open_picture(path, 0)
        if not fits_photo(picture) or "Y" not in picture.axes:
            raise InputError(f"{name} is a stack, not one photo; use osga restore, or the napari plugin")
        series = 0 if picture.series_count > 1 else None
        output = Path(default_output(path).name)  # Only the name counts: the browser decides where it is saved.
        job = Job(path=path, output=output, psf=load_psf("auto"), options=dict(AUTOMATIC), series=series)
        source, request = job.open(picture)
        if not fits_in_memory(source.layout, request, picture.dtype.itemsize, job.device):
            raise InputError(f"{name} is too large for this machine's memory; osga restore does it in tiles")
        values = as_float(source.read(source.whole)).numpy()
        low, high = np.nanquantile(values.ravel()[:: values.size // 99_999 + 1], (0.001, 0.999)).tolist()
        is_usual = (low >= 0 and 0.1 < high <= 1) or picture.dtype == np.uint8 or not high > low
        return cls(job, source, name, values, (0.0, 1.0) if is_usual else (low, high), notes)

    def plane(self, values: np.ndarray) -> np.ndarray:
        """Return an array in the file's order of axes as (height, width, colours)."""
        layout = self.source.layout
        return np.moveaxis(values, layout.spatial_axes, (0, 1)).reshape(*layout.volume[1:], -1)

    def png(self, plane: np.ndarray) -> bytes:
        """Encode a (height, width, colours) array for display, with the photo's range and colour profile."""
        low, high = self.shown
        return as_png((plane - low) / (high - low), profile_of(self.source.picture))


def reduced(plane: np.ndarray, most_pixels: int) -> np.ndarray:
    """Shrink a (height, width, colours) array to at most so many pixels, by a whole factor so that edges align."""
    factor = math.ceil(math.sqrt(plane.shape[0] * plane.shape[1] / most_pixels))
    if factor <= 1:
        return plane
    colours = np.moveaxis(plane, -1, 0).astype(np.float32)
    return np.stack([np.asarray(Image.fromarray(colour).reduce(factor)) for colour in colours], -1)


def as_png(plane: np.ndarray, profile: bytes | None = None) -> bytes:
    """Encode a (height, width, colours) array of values from 0 to 1 as an 8-bit PNG."""
    pixels, file = np.rint(255 * np.nan_to_num(plane).clip(0, 1)).astype(np.uint8), io.BytesIO()
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    image.save(file, "PNG", compress_level=1, icc_profile=profile)
    return file.getvalue()
