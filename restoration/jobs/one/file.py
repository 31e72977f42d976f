"""One of the user's files: restored whole if it fits in memory, and in tiles if not."""

from pathlib import Path

import numpy as np

from restoration.errors import InputError, printable
from restoration.formats.pixels.depth import full_scale
from restoration.formats.reading import open_picture
from restoration.formats.safety.outputs import check_output
from restoration.formats.writing import check_format
from restoration.jobs.inputs.source import Source, picture_layout
from restoration.jobs.job import Job
from restoration.jobs.one.memory import fits_in_memory
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.one.whole import restore_whole
from restoration.jobs.outputs.saving import Extras, save_psf
from restoration.jobs.outputs.sheet import Sheet
from restoration.jobs.outputs.summary import Summary, summarise
from restoration.jobs.workers.cluster import Workers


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
        summary = summarise(result, times, job.output)
    else:
        sheet = None if extras.figure is None else Sheet(extras.figure, printable(job.path.name))
        if sheet is not None:
            sheet.check(job.output, protected, job.force)
        summary, result = restore_whole(job, source, request, _truth(extras.reference, source), sheet)
    if extras.save_psf is not None:
        save_psf(extras.save_psf, result, source, request)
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
