"""Restoring one of the user's files: whole if it fits in memory, and in tiles if not."""

from pathlib import Path

import numpy as np

from restoration.errors import InputError, printable
from restoration.formats.pixels.depth import full_scale
from restoration.formats.reading import files_of, open_picture
from restoration.formats.safety.atomic import Output, atomic
from restoration.formats.safety.outputs import InputFiles, check_output
from restoration.formats.writing import check_format
from restoration.jobs.inputs.source import Source, picture_layout
from restoration.jobs.job import Job
from restoration.jobs.one.memory import fits_in_memory
from restoration.jobs.one.whole import restore_whole
from restoration.jobs.outputs.saving import Extras, save_psf
from restoration.jobs.outputs.sheet import Sheet
from restoration.jobs.outputs.summary import Summary
from restoration.jobs.workers.cluster import Workers


def restore_one(job: Job, protected: InputFiles, workers: Workers, extras: Extras) -> Summary:
    """Check the outputs, restore the image, save all that was asked for, and return the summary."""
    picture = open_picture(job.path, job.series)
    check_output(job.output, protected, job.force)
    source, request = job.open(picture)
    check_format(job.output, source.picture, job.dtype)
    extras.check_psf(job, source, request, protected)
    is_tiled = workers.are_wanted or job.tile is not None
    if is_tiled or not fits_in_memory(source.layout, request, picture.dtype.itemsize, job.device, job.memory_share):
        from restoration.jobs.tiled.file import restore_in_tiles  # Only this needs zarr.

        if extras.reference or extras.figure:
            raise InputError("--reference and --figure need the whole image in memory, but this one goes in tiles")
        with workers.runner() as run:
            summary, result = restore_in_tiles(job, source, request, run)
    else:
        sheet = None
        if extras.figure is not None:
            shown = (*source.files, *job.psf_files, *(files_of(extras.reference) if extras.reference else ()))
            sheet = Sheet(Output(extras.figure, job.force, shown), printable(job.path.name))
            sheet.check(job.output, protected)
        summary, result = restore_whole(job, source, request, _truth(extras.reference, source), sheet)
    if extras.save_psf is not None:
        with atomic(Output(extras.save_psf, job.force, source.files + job.psf_files)) as staged:
            save_psf(staged, result, source, request)
    return summary


def _truth(reference: Path | None, source: Source) -> np.ndarray | None:
    """Read the clean image that the result is scored against, on the scale of the input."""
    if reference is None:
        return None
    picture = open_picture(reference)
    clean = Source.of(reference, picture, picture_layout(picture, 1, None))
    if clean.layout.shape != source.layout.shape:
        raise InputError(f"the reference has shape {clean.layout.shape}, but the image has {source.layout.shape}")
    truth, is_float = clean.read(clean.whole), picture.dtype.kind == "f"
    # A float copy of an integer image is either on the scale of 0 to 1, or in the original's counts.
    return truth / np.float32(full_scale(source.picture.dtype)) if is_float and truth.max() > 2 else truth
