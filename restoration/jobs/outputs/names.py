"""What outputs are called, if the user does not say."""

import contextlib
from dataclasses import replace
from pathlib import Path

from restoration.errors import InputError
from restoration.formats.reading import count_series, open_picture
from restoration.formats.table import READ_SUFFIXES, WRITERS
from restoration.jobs.job import Job

_FROM_PHONES = (".heic", ".heif", ".hif", ".avif")


def output_suffix(path: Path) -> str:
    """The input's own, if it is one that can be written; else JPEG's for a phone's photo, and TIFF's for the rest."""
    if path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.zarr")):
        return "".join(path.suffixes[-2:])
    if path.suffix.lower() in (".gz", ".fz"):
        return output_suffix(path.with_suffix(""))
    if path.suffix.lower() in _FROM_PHONES:
        with contextlib.suppress(InputError):  # Restoring it will say what is wrong.
            picture = open_picture(path, 0)
            fits_jpeg = picture.dtype == "uint8" and not picture.has_alpha and not isinstance(picture.gamma, str)
            return ".jpg" if fits_jpeg else ".png"
    return path.suffix if path.suffix.lower() in WRITERS else ".tif"


def output_stem(path: Path) -> str:
    """A folder may hold a.heic and a.jpg, so there a suffix that is not written stays in the name."""
    return path.name.removesuffix(output_suffix(path))


def default_output(path: Path) -> Path:
    path = path if path.name else path.resolve()
    path = path.with_suffix("") if path.suffix.lower() in (".gz", ".fz") else path
    is_foreign = path.suffix.lower() in READ_SUFFIXES and path.suffix.lower() not in WRITERS
    return path.with_name(f"{path.stem if is_foreign else output_stem(path)}-restored{output_suffix(path)}")


def each_series(job: Job) -> list[Job]:
    """One job for each separate image in the file, unless one was picked."""
    if job.series is not None or (count := count_series(job.path)) == 1:
        return [job]
    stem, suffix = output_stem(job.output), output_suffix(job.output)
    return [replace(job, series=n, output=job.output.with_name(f"{stem}-series{n}{suffix}")) for n in range(count)]
