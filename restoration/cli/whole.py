"""Restoring an image that fits in memory: with progress, scores and a figure."""

import contextlib
import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from restoration.arrays.layout import Layout, as_float
from restoration.cli.terminal import Advance, Summary, summarise
from restoration.errors import InputError
from restoration.evaluate.drawing import FIGURE_SUFFIXES, Drawer
from restoration.evaluate.metrics import psnr, ssim_of_planes
from restoration.formats.outputs import atomic, check_output
from restoration.formats.writing import write_picture
from restoration.jobs.cluster import worker_device
from restoration.jobs.source import Source
from restoration.pipeline.batch import restore_array
from restoration.request import Request
from restoration.result import Restoration

_WIDEST_PREVIEW = 1024


@dataclass(frozen=True)
class Sheet:
    """A figure that is wanted."""

    path: Path
    title: str
    drawer: Drawer

    def check(self, output: Path, protected: list[Path], force: bool) -> None:
        if self.path.suffix.lower() not in FIGURE_SUFFIXES:
            raise InputError(f"the figure's name must end in one of {', '.join(FIGURE_SUFFIXES)}")
        if self.path.resolve() == output.resolve():
            raise InputError(f"the figure and the result cannot both be {output}")
        check_output(self.path, protected, force)


def restore_whole(
    source: Source,
    request: Request,
    device: str,
    output: Path,
    advance: Advance | None = None,
    truth: np.ndarray | None = None,
    sheet: Sheet | None = None,
) -> Summary:
    layout, observed = source.layout, as_float(source.read(source.whole))
    follows_isnr = sheet is not None and truth is not None and not layout.batch_axes
    before = math.nan if truth is None else psnr(observed.nan_to_num(0, 0, 0), truth)
    gains: list[float] = []

    def watch(result: Restoration) -> None:
        if advance is not None:
            advance(result.n_iter, request.max_iter)
        if follows_isnr:
            gains.append(psnr(result.image, truth) - before)

    begin, mask = time.perf_counter(), source.read_mask(source.whole)
    result = restore_array(observed.to(worker_device(device)), layout, request, mask, watch if advance else None)
    summary, restored = summarise(result, time.perf_counter() - begin, output), result.image.cpu().numpy()
    with contextlib.ExitStack() as stack:
        if sheet is not None:
            images = {"original": truth, "observed": observed.numpy(), "restored": restored}
            _start_figure(sheet, stack.enter_context(atomic(sheet.path)), images, layout, result, gains)
        write_picture(output, source.with_alpha(restored, source.whole), source.picture)
        if truth is not None:
            after = psnr(restored, truth)
            summary |= {"psnr": after, "isnr": after - before, "ssim": ssim_of_planes(restored, truth, layout)}
        if sheet is not None:
            sheet.drawer.finish()
            summary["figure"] = str(sheet.path)
    return summary


def _preview(image: np.ndarray, layout: Layout) -> np.ndarray:
    """The middle plane of the first image, in colour if it has three channels."""
    first = layout.split(as_float(image))[0].numpy()
    step = math.ceil(max(first.shape[2:]) / _WIDEST_PREVIEW)
    plane = first[:, first.shape[1] // 2, ::step, ::step]
    return np.moveaxis(plane, 0, -1) if len(plane) == 3 else plane[0]


def _start_figure(
    sheet: Sheet,
    path: Path,
    images: dict[str, np.ndarray | None],
    layout: Layout,
    result: Restoration,
    gains: list[float],
) -> None:
    previews = {name: _preview(image, layout) for name, image in images.items() if image is not None}
    low, high = np.percentile(previews["restored"], (0.1, 99.9)).tolist()
    limits = (0, 1) if (low >= 0 and 0.25 < high <= 1) or low == high else (low, high)
    charts = [("objective", {"": result.history}, False)]
    if gains:
        charts.append(("ISNR, dB", {"": [math.nan, *gains]}, False))
    sheet.drawer.start(path, sheet.path.suffix[1:].lower(), sheet.title, previews, charts, len(previews), limits)
