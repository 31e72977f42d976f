"""A photo's file, and opening it with the same functions as the command, so that the two give the same result."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats.photos.writing import fits_photo
from restoration.formats.reading import open_picture
from restoration.jobs.inputs.psf_argument import load_psf
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.one.memory import fits_in_memory
from restoration.options import AUTOMATIC
from restoration.request import Request
from restoration.view.scratch import Scratch


@dataclass(frozen=True)
class Original:
    """A file that the user has named or dropped. It is only ever read."""

    path: Path
    name: str  # The path as the user would type it.
    upload: Scratch | None = None  # The temporary folder that holds a dropped file.


@dataclass(frozen=True)
class Photo:
    """An opened photo, with the job and the request that would restore it."""

    job: Job
    source: Source
    request: Request

    @classmethod
    def open(cls, path: Path, psf: str = "auto", **options: Any) -> "Photo":
        """Open the photo for these options of `restore`. Raises `InputError` for a stack, or if memory is too small."""
        picture = open_picture(path, 0)
        if not fits_photo(picture) or "Y" not in picture.axes:
            raise InputError(f"{path} is a stack, not one photo; use osga restore, or the napari plugin")
        series = 0 if picture.series_count > 1 else None
        job = Job(path=path, output=Path(), psf=load_psf(psf), options=AUTOMATIC | options, series=series)
        source, request = job.open(picture)
        if not fits_in_memory(source.layout, request, picture.dtype.itemsize, job.device):
            raise InputError(f"{path} is too large for this machine's memory; osga restore does it in tiles")
        return cls(job, source, request)

    def pixels(self) -> np.ndarray:
        """Return the pixels as they are stored, in the file's order of axes and without alpha."""
        return self.source.read(self.source.whole)

    def plane(self, values: np.ndarray) -> np.ndarray:
        """Return an array in the file's order of axes as (height, width, colours)."""
        layout = self.source.layout
        return np.moveaxis(values, layout.spatial_axes, (0, 1)).reshape(*layout.volume[1:], -1)
