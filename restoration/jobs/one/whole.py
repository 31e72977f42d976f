"""Restoring a file that fits in memory, with scores and a figure if they are wanted."""

import contextlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import has_float64
from restoration.arrays.layout import as_float
from restoration.evaluate.metrics import psnr, ssim_of_planes
from restoration.formats.safety.atomic import atomic
from restoration.formats.writing import write_copy, write_picture
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.outputs.display import with_display_ranges
from restoration.jobs.outputs.saving import final_depth, is_copy, peak_of, with_record
from restoration.jobs.outputs.sheet import Sheet
from restoration.jobs.outputs.summary import Summary, summarise
from restoration.jobs.workers.devices import worker_device
from restoration.pipeline.batch import restore_array
from restoration.pipeline.image import Callback
from restoration.provenance.record import Saving
from restoration.psf.field import PsfField
from restoration.request import Request
from restoration.result import Restoration

_Result = TypeVar("_Result", bound=Restoration)


def solve_whole(
    job: Job, source: Source, request: Request, observed: Tensor, callback: Callback | None = None
) -> Restoration:
    """Restore the whole image on the job's device, and return the result with NumPy arrays."""
    device = worker_device(job.device, request.backend)
    on_device = observed.to(device, observed.dtype if has_float64(device) else torch.float32)
    result = restore_array(on_device, source.layout, request, source.read_mask(source.whole), callback)
    return on_host(result, job)


def on_host(result: _Result, job: Job) -> _Result:
    """Return the result with NumPy arrays, and with the job's output type in its record."""
    arrays = {name: _as_numpy(getattr(result, name)) for name in ("image", "psf", "field", "confidence")}
    return replace(result, account=replace(result.account, saving=Saving(job.dtype)), **arrays)


def write_whole(path: Path, job: Job, source: Source, request: Request, result: Restoration) -> None:
    """Write the result to `path`, with the input's metadata. An unchanged photo is copied byte for byte."""
    if is_copy(job, source, result):
        write_copy(path, job.path)
        return
    depth = final_depth(job, source.picture, request, peak_of(result.image))
    picture = with_display_ranges(with_record(source.picture_for(depth), result), source, result.image, depth.scale)
    write_picture(path, source.completed(result.image, source.whole, depth), picture, depth)


def restore_whole(
    job: Job, source: Source, request: Request, truth: np.ndarray | None = None, sheet: Sheet | None = None
) -> tuple[Summary, Restoration]:
    """Restore the image and save it. With `truth` the summary has scores, and with `sheet` a figure is saved too."""
    layout, observed = source.layout, as_float(source.read(source.whole))
    shown = observed  # The input for the scores and the figure, in which a no-data value would outweigh all else.
    if (truth is not None or sheet is not None) and (is_empty := source.read_no_data(source.whole)) is not None:
        shown = observed.masked_fill(torch.from_numpy(is_empty), math.nan)
    follows_isnr = sheet is not None and truth is not None and not layout.batch_axes
    before = math.nan if truth is None else psnr(shown.nan_to_num(0, 0, 0), truth)
    gains: list[float] = []

    def follow(result: Restoration) -> None:
        gains.append(psnr(result.image, truth) - before)

    request = replace(request, has_passive_callback=True)  # A figure must not change the result.
    with stopwatch() as times:
        result = solve_whole(job, source, request, observed, follow if follows_isnr else None)
    summary, restored = summarise(result, times, job.output), result.image
    with contextlib.ExitStack() as stack:
        if sheet is not None:  # Another process draws it while the image is saved and scored.
            images = {} if truth is None else {"original": truth}
            images |= {"observed": shown.numpy(), "restored": restored}
            sheet.start(stack.enter_context(atomic(sheet.output)), images, layout, request, result, gains)
        with atomic(job.destination(source, summary)) as staged:
            write_whole(staged, job, source, request, result)
        if truth is not None:
            after = psnr(restored, truth)
            summary |= {"psnr": after, "isnr": after - before, "ssim": ssim_of_planes(restored, truth, layout)}
        if sheet is not None:
            sheet.drawer.finish()
            summary["figure"] = str(sheet.output.path)
    return summary, result


def _as_numpy(value: Any) -> Any:
    """Return a tensor, a `PsfField` or a list of them with NumPy arrays instead."""
    if isinstance(value, list):
        return [*map(_as_numpy, value)]
    if isinstance(value, PsfField):
        return PsfField(_as_numpy(value.psfs))
    return value.cpu().numpy() if isinstance(value, Tensor) else value
