"""Restoring a file that fits in memory, with scores and a figure if they are wanted."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import has_float64
from restoration.arrays.layout import as_float
from restoration.evaluate.metrics import psnr, ssim_of_planes
from restoration.formats.safety.atomic import atomic, copy_file
from restoration.formats.writing import write_picture
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.outputs.saving import final_depth, is_copy
from restoration.jobs.outputs.sheet import Sheet
from restoration.jobs.outputs.summary import Summary, summarise
from restoration.jobs.workers.cluster import worker_device
from restoration.pipeline.batch import restore_array
from restoration.pipeline.image import Callback
from restoration.psf.field import PsfField
from restoration.request import Request
from restoration.result import Restoration


def solve_whole(
    job: Job, source: Source, request: Request, observed: Tensor, callback: Callback | None = None
) -> Restoration:
    """The result's arrays are NumPy's."""
    device = worker_device(job.device, request.backend)
    on_device = observed.to(device, observed.dtype if has_float64(device) else torch.float32)
    result = restore_array(on_device, source.layout, request, source.read_mask(source.whole), callback)
    return replace(
        result, **{name: _on_host(getattr(result, name)) for name in ("image", "psf", "field", "confidence")}
    )


def save_whole(job: Job, source: Source, request: Request, result: Restoration) -> None:
    if is_copy(job, source, result):
        copy_file(job.path, job.output)
        return
    depth = final_depth(job, source.picture, request, float(result.image.max()))
    write_picture(job.output, source.with_alpha(result.image, source.whole), source.picture, depth)


def restore_whole(
    job: Job, source: Source, request: Request, truth: np.ndarray | None = None, sheet: Sheet | None = None
) -> tuple[Summary, Restoration]:
    layout, observed = source.layout, as_float(source.read(source.whole))
    follows_isnr = sheet is not None and truth is not None and not layout.batch_axes
    before = math.nan if truth is None else psnr(observed.nan_to_num(0, 0, 0), truth)
    gains: list[float] = []

    def follow(result: Restoration) -> None:
        gains.append(psnr(result.image, truth) - before)

    with stopwatch() as times:
        result = solve_whole(job, source, request, observed, follow if follows_isnr else None)
    summary, restored = summarise(result, times, job.output), result.image
    with contextlib.ExitStack() as stack:
        if sheet is not None:
            images = {} if truth is None else {"original": truth}
            images |= {"observed": observed.numpy(), "restored": restored}
            sheet.start(stack.enter_context(atomic(sheet.path)), images, layout, request, result, gains)
        save_whole(job, source, request, result)
        if truth is not None:
            after = psnr(restored, truth)
            summary |= {"psnr": after, "isnr": after - before, "ssim": ssim_of_planes(restored, truth, layout)}
        if sheet is not None:
            sheet.drawer.finish()
            summary["figure"] = str(sheet.path)
    return summary, result


def _on_host(blur: Any) -> Any:
    if isinstance(blur, list):
        return [*map(_on_host, blur)]
    return PsfField(_on_host(blur.psfs)) if isinstance(blur, PsfField) else None if blur is None else blur.cpu().numpy()
