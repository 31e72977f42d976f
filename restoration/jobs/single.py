"""One of the user's files: restored whole if it fits in memory, and in tiles if not."""

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np

from restoration.errors import InputError, printable
from restoration.formats.pixels.depth import full_scale
from restoration.formats.reading import count_series, open_picture
from restoration.formats.safety.outputs import check_output
from restoration.formats.table import READ_SUFFIXES, WRITERS
from restoration.formats.writing import check_format
from restoration.jobs.cluster import Workers
from restoration.jobs.job import Job
from restoration.jobs.memory import fits_in_memory
from restoration.jobs.saving import Extras, save_psf
from restoration.jobs.sheet import Sheet
from restoration.jobs.source import Source, picture_layout
from restoration.jobs.stopwatch import stopwatch
from restoration.jobs.summary import Summary, summarise
from restoration.jobs.whole import restore_whole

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


def restore_one(job: Job, protected: list[Path], workers: Workers, extras: Extras) -> Summary:
    """`protected` lists the files that no output may replace."""
    picture = open_picture(job.path, job.series)
    check_output(job.output, protected, job.force)
    check_format(job.output, picture, job.dtype)
    source, request = job.open(picture)
    extras.check_psf(job, source, request, protected)
    fits = fits_in_memory(
        source.layout, request, picture.dtype.itemsize, job.device if not workers.are_wanted else "cpu"
    )
    if workers.are_wanted or job.tile or not fits:
        from restoration.jobs.tiled.file import restore_in_tiles

        if extras.reference or extras.figure:
            raise InputError("--reference and --figure need the whole image in memory, but this one goes in tiles")
        with workers.runner() as run, stopwatch() as times:
            result = restore_in_tiles(job, source, request, run)
        summary, psf = summarise(result, times, job.output), result.psf
    else:
        sheet = None if extras.figure is None else Sheet(extras.figure, printable(job.path.name))
        if sheet is not None:
            sheet.check(job.output, protected, job.force)
        summary, psf = restore_whole(job, source, request, _truth(extras.reference, source), sheet)
    if extras.save_psf is not None:
        save_psf(extras.save_psf, psf, source, request)
    return summary


def _truth(reference: Path | None, source: Source) -> np.ndarray | None:
    if reference is None:
        return None
    picture = open_picture(reference)
    clean = Source.of(reference, picture, picture_layout(picture, 1, None))
    if clean.layout.shape != source.layout.shape:
        raise InputError(f"the reference has shape {clean.layout.shape}, but the image has {source.layout.shape}")
    truth, is_float = clean.read(clean.whole), picture.dtype.kind == "f"
    # A float copy of an integer image is either on [0, 1] or in its counts.
    return truth / np.float32(full_scale(source.picture.dtype)) if is_float and truth.max() > 2 else truth
