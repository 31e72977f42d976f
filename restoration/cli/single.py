"""One of the user's files: restored whole if it fits in memory, and in tiles if not."""

import time
from argparse import Namespace
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path

from restoration.cli.terminal import Advance, Summary, Terminal, summarise
from restoration.cli.whole import Sheet, restore_whole
from restoration.errors import InputError, printable
from restoration.evaluate.drawing import Drawer
from restoration.formats.outputs import check_output
from restoration.formats.writing import SUFFIXES, check_format
from restoration.jobs.cluster import TaskRunner, run_here
from restoration.jobs.job import Job
from restoration.jobs.memory import fits_in_memory
from restoration.jobs.source import Source
from restoration.request import Request


def output_suffix(path: Path) -> str:
    """The input's own, if it is one that can be written."""
    if path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.zarr")):
        return "".join(path.suffixes[-2:])
    return path.suffix if path.suffix.lower() in SUFFIXES else ".tif"


def output_stem(path: Path) -> str:
    return path.name.removesuffix(output_suffix(path))


def _needs_tiles(job: Job, source: Source, request: Request) -> bool:
    return job.tile is not None or not fits_in_memory(source.layout, request, source.picture.dtype.itemsize)


def _restore_tiled(job: Job, source: Source, request: Request, run: TaskRunner, advance: Advance) -> Summary:
    from restoration.jobs.tiled.file import restore_in_tiles

    begin = time.perf_counter()
    result = restore_in_tiles(job, source, request, run, advance)
    return summarise(result, time.perf_counter() - begin, job.output)


def restore_quietly(job: Job) -> Summary:
    source, request = job.open()
    check_format(job.output, source.picture)
    if _needs_tiles(job, source, request):
        return _restore_tiled(job, source, request, run_here, lambda *_: None)
    return restore_whole(source, request, job.device, job.output)


def restore_one(
    arguments: Namespace,
    job: Job,
    protected: list[Path],
    runner: AbstractContextManager[TaskRunner],
    terminal: Terminal,
    drawer: Drawer,
) -> None:
    source, request = job.open()
    path = job.path.resolve() if not job.path.name else job.path
    job = replace(job, output=job.output or path.with_name(f"{output_stem(path)}-restored{output_suffix(path)}"))
    check_output(job.output, protected, job.force)
    check_format(job.output, source.picture)
    if arguments.workers or arguments.scheduler or _needs_tiles(job, source, request):
        if arguments.reference or arguments.figure:
            raise InputError("--reference and --figure need the whole image in memory, but this one goes in tiles")
        with runner as run, terminal.progress("tiles") as advance:
            summary = _restore_tiled(job, source, request, run, advance)
    else:
        truth, sheet = None, arguments.figure and Sheet(arguments.figure, printable(job.path.name), drawer)
        if sheet:
            sheet.check(job.output, protected, job.force)
        if arguments.reference:
            clean = Source.open(arguments.reference, request.rank, job.channel_axis)
            if clean.layout.shape != source.layout.shape:
                raise InputError(
                    f"the reference has shape {clean.layout.shape}, but the image has {source.layout.shape}"
                )
            truth = clean.read(clean.whole)
        with terminal.progress("iterations") as advance:
            summary = restore_whole(source, request, job.device, job.output, advance, truth, sheet)
    terminal.result({"input": str(job.path), **summary})
