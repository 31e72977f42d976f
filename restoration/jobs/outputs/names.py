"""The names of outputs that the user has not named."""

import contextlib
from dataclasses import replace
from pathlib import Path

from restoration.errors import InputError
from restoration.formats.reading import count_series, open_picture
from restoration.formats.table import READ_SUFFIXES, WRITERS
from restoration.jobs.job import Job

_FROM_PHONES = (".heic", ".heif", ".hif", ".avif")


def output_suffix(path: Path) -> str:
    """Return the suffix for this input's output.

    That is the input's own if its format can be written, JPEG's or PNG's for a phone's photo, and TIFF's otherwise.
    """
    if path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.zarr")):
        return "".join(path.suffixes[-2:])
    if path.suffix.lower() in (".gz", ".fz"):
        return output_suffix(path.with_suffix(""))
    if path.suffix.lower() in _FROM_PHONES:
        with contextlib.suppress(InputError):  # Restoring it will say what is wrong.
            picture = open_picture(path, 0)
            fits_jpeg = picture.dtype == "uint8" and not picture.has_alpha and picture.gamma not in ("pq", "hlg")
            return ".jpg" if fits_jpeg else ".png"
    return path.suffix if path.suffix.lower() in WRITERS else ".tif"


def output_stem(path: Path) -> str:
    """Return the name without the output's suffix. Any other suffix stays, as a folder may hold a.heic and a.jpg."""
    return path.name.removesuffix(output_suffix(path))


def default_output(path: Path) -> Path:
    """Return NAME-restored with a suitable suffix, beside the input."""
    path = path if path.name else path.resolve()
    path = path.with_suffix("") if path.suffix.lower() in (".gz", ".fz") else path
    is_foreign = path.suffix.lower() in READ_SUFFIXES and path.suffix.lower() not in WRITERS
    return path.with_name(f"{path.stem if is_foreign else output_stem(path)}-restored{output_suffix(path)}")


def merged_output(first_frame: Path) -> Path:
    """Return NAME-merged beside the first frame of a merge, with the suffix that its restoration would get."""
    restored = default_output(first_frame)
    return restored.with_name("-merged".join(restored.name.rsplit("-restored", 1)))


def each_series(job: Job) -> list[Job]:
    """Return one job for each separate image in the file, or the job itself if it picks one or the file has one."""
    if job.series is not None or (count := count_series(job.path)) == 1:
        return [job]
    stem, suffix = output_stem(job.output), output_suffix(job.output)
    return [replace(job, series=n, output=job.output.with_name(f"{stem}-series{n}{suffix}")) for n in range(count)]
