"""One of the user's files: restored whole if it fits in memory, and in tiles if not."""

import time
from pathlib import Path

from restoration.errors import InputError, printable
from restoration.formats.outputs import check_output
from restoration.formats.writing import SUFFIXES, check_format
from restoration.jobs.cluster import Workers
from restoration.jobs.job import Job
from restoration.jobs.memory import fits_in_memory
from restoration.jobs.sheet import Sheet
from restoration.jobs.source import Source
from restoration.jobs.summary import Summary, summarise
from restoration.jobs.whole import restore_whole


def output_suffix(path: Path) -> str:
    """The input's own, if it is one that can be written."""
    if path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.zarr")):
        return "".join(path.suffixes[-2:])
    return path.suffix if path.suffix.lower() in SUFFIXES else ".tif"


def output_stem(path: Path) -> str:
    return path.name.removesuffix(output_suffix(path))


def default_output(path: Path) -> Path:
    path = path if path.name else path.resolve()
    return path.with_name(f"{output_stem(path)}-restored{output_suffix(path)}")


def restore_one(
    job: Job, protected: list[Path], workers: Workers, reference: Path | None = None, figure: Path | None = None
) -> Summary:
    """`protected` lists the files that no output may replace."""
    source, request = job.open()
    check_output(job.output, protected, job.force)
    check_format(job.output, source.picture)
    if workers.are_wanted or job.tile or not fits_in_memory(source.layout, request, source.picture.dtype.itemsize):
        from restoration.jobs.tiled.file import restore_in_tiles

        if reference or figure:
            raise InputError("--reference and --figure need the whole image in memory, but this one goes in tiles")
        with workers.runner() as run:
            begin = time.perf_counter()
            result = restore_in_tiles(job, source, request, run)
            return summarise(result, time.perf_counter() - begin, job.output)
    truth, sheet = None, None if figure is None else Sheet(figure, printable(job.path.name))
    if sheet is not None:
        sheet.check(job.output, protected, job.force)
    if reference is not None:
        clean = Source.open(reference, request.rank, job.channel_axis)
        if clean.layout.shape != source.layout.shape:
            raise InputError(f"the reference has shape {clean.layout.shape}, but the image has {source.layout.shape}")
        truth = clean.read(clean.whole)
    return restore_whole(job, source, request, truth, sheet)
