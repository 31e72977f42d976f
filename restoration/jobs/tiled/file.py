"""Restoring a file tile by tile into a Zarr store, which becomes the output once every tile is in it."""

import functools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from osga_torch import Status
from restoration import progress
from restoration.arrays.crops import Window, spread_over
from restoration.arrays.layout import Layout
from restoration.choose.measurement.time_lapse import suited_to_faintest
from restoration.choose.plan import Plan
from restoration.choose.report import reported
from restoration.choose.settle import settle_on_crops
from restoration.choose.shared.box import enclosing
from restoration.choose.shared.sample import data_bounds
from restoration.errors import InputError, RestorationWarning, require
from restoration.formats.picture import Picture
from restoration.formats.pixels.depth import Depth
from restoration.formats.reading import open_picture
from restoration.formats.safety.atomic import copy_file, publish, writing
from restoration.formats.writing import of_type, write_stored
from restoration.formats.zarr.writing import as_stored, create, stored_array
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.jobs.outputs.saving import final_depth, is_copy, roomy_depth
from restoration.jobs.tiled import tiles
from restoration.jobs.tiled.record import job_record
from restoration.jobs.tiled.stored_plans import from_record, to_record
from restoration.jobs.workers.cluster import TaskRunner, WorkerDied, worker_device
from restoration.pipeline.batch import LEAST_FINISHED_FIRST, warn_of_broken
from restoration.psf.kernel import no_blur
from restoration.request import Request
from restoration.result import Restoration


@functools.lru_cache(maxsize=1)
def _open_cached(path: Path, series: int | None, layout: Layout, mask: Path | None, _stamp: str) -> Source:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RestorationWarning)  # They were given when the job first opened it.
        return Source.of(path, open_picture(path, series), layout, mask)


class _Tasks:
    """The work that goes to workers. It carries paths, and each worker reads and writes for itself."""

    def __init__(self, job: Job, layout: Layout, identity: dict[str, Any], store: Path, scale: float) -> None:
        self._device, self._store, self._scale = (job.device, job.bare_request().backend), store, scale
        self._layout, stamps = layout, f"{identity['input']}{identity['mask']}"
        self._key = job.path.resolve(), job.series, layout, job.mask and job.mask.resolve(), stamps

    def _observe(self, window: Window) -> tuple[Source, np.ndarray, Tensor]:
        source = _open_cached(*self._key)
        pixels = source.read(window)
        return (
            source,
            pixels,
            tiles.observe(pixels, source.read_mask(window), source.layout, worker_device(*self._device)),
        )

    def box(self, item: tuple[tiles.Tile, Request]) -> tuple[float, float]:
        return data_bounds(self._observe(item[0].core)[2], item[1])

    def settle(self, item: tuple[int, list[list[Window]], Request]) -> Plan:
        """From some windows of each of some frames."""
        _, windows, request = item
        frames = [[self._observe(window)[2] for window in frame] for frame in windows]
        places = [self._layout.spatial(window) for frame in windows for window in frame]
        plan = settle_on_crops([crop for frame in frames for crop in frame], places, self._layout.volume, request)
        return suited_to_faintest(plan, request, frames)

    def restore(self, item: tuple[int, tiles.Tile, Request, Plan]) -> dict[str, Any]:
        number, tile, request, plan = item
        source, pixels, observed = self._observe(tile.window)
        restored, result = tiles.restore_window(observed, source.layout, tile.window, request, plan)
        values = source.with_alpha(restored[tile.core_in_window], tile.core)
        place = tuple(
            slice(None) if axis == "S" and source.picture.has_alpha else part
            for axis, part in zip(source.picture.axes, tile.core, strict=True)
        )
        store = stored_array(self._store, "r+")
        store[place] = Depth(store.dtype, self._scale).quantize(values)
        broken = int((~np.isfinite(pixels[tile.core_in_window])).sum())
        return {
            "tile": number,
            "n_iter": result.n_iter,
            "status": result.status,
            "backend": result.backend,
            "broken": broken,
            "changed": result.changed,
            "peak": float(values.max()),
        }


def _settle(tasks: _Tasks, tiling: tiles.Tiling, request: Request, run: TaskRunner) -> list[Plan]:
    """Those of each image of the batch."""
    images = tiles.image_windows(tiling.layout)
    boxes: list[Any] = [request.known_bounds] * len(images)
    if request.known_bounds is None:
        for (tile, _), box in run(tasks.box, ((tiling[number], request) for number in range(len(tiling)))):
            boxes[tile.image] = enclosing([box, boxes[tile.image] or box])
    groups = tiling.layout.groups(request.subject.time_axis)
    items = (
        (
            number,
            [tiles.sample_windows(tiling.layout, images[index], request) for index in spread_over(frames)],
            request.for_image(frames[0]).about(box=enclosing([boxes[index] for index in frames])),
        )
        for number, frames in enumerate(groups)
    )
    found = {index: plan for item, plan in run(tasks.settle, items) for index in groups[item[0]]}
    return [found[index] for index in range(len(images))]


def _strict(run: TaskRunner) -> TaskRunner:
    """An image needs every one of its tiles."""

    def run_all(function: Any, items: Any) -> Iterator[tuple[Any, Any]]:
        for item, result in run(function, items):
            if isinstance(result, WorkerDied):
                raise result
            yield item, result

    return run_all


def _can_become_output(job: Job, like: Picture) -> bool:
    """Whether the store of tiles needs only a new name."""
    return job.output.suffix.lower() == ".zarr" and as_stored(like, job.output.name).axes == like.axes


def _create_store(store: Path, job: Job, like: Picture, tiling: tiles.Tiling) -> None:
    sizes = zip(like.shape, like.axes, tiling.chunks, strict=True)
    chunks = tuple(size if axis == "S" and like.has_alpha else chunk for size, axis, chunk in sizes)
    create(store, like, job.output.name if _can_become_output(job, like) else None, chunks)


def restore_in_tiles(job: Job, source: Source, request: Request, run: TaskRunner) -> Restoration:
    """The result has no image, and no objective: tiles overlap, so theirs do not add up to one."""
    require("zarr")
    tiles.check_tileable(request)
    layout, like, run = source.layout, source.picture, _strict(run)
    tiling = tiles.Tiling(layout, job.tile or tiles.default_side(layout, request), tiles.halos(layout, [request.psf]))
    identity, roomy = {**job.identity(), "tile": tiling.side}, roomy_depth(job, like, request)
    with writing(job.output), job_record(job.output) as record:
        try:
            settled = record.resume(identity)
        except InputError:
            if not job.force:
                raise
            settled = None
        tasks = _Tasks(job, layout, identity, record.store, roomy.scale)
        if settled is None:
            record.clear()
            plans = _settle(tasks, tiling, request, run)
            settled = {**to_record(plans), "halos": tiles.settled_halos(layout, plans)}
            _create_store(record.store, job, of_type(like, roomy.dtype), tiling)
            record.begin(identity, settled)
        tiling, plans = replace(tiling, halos=settled["halos"]), from_record(settled, job)
        done = {entry["tile"]: entry for entry in record.finished.read()}
        left = ((number, tiling[number]) for number in range(len(tiling)) if number not in done)
        progress.advance("tiles", len(done), len(tiling))
        # The plan has the tile's own part of the blur, so the whole of it need not travel with every task.
        bare = replace(request, psf=no_blur(request.rank))
        items = (
            (number, tile, bare, plans[tile.image].within(layout.spatial(tile.window), layout.volume))
            for number, tile in left
        )
        for _, entry in run(tasks.restore, items):
            record.finished.append(entry)
            done[entry["tile"]] = entry
            progress.advance("tiles", len(done), len(tiling))
        if job.identity()["input"] != identity["input"]:
            raise InputError(f"{job.path} changed while it was being restored; run again with --force")
        depth = final_depth(job, like, request, max(entry.get("peak", 0) for entry in done.values()))
        result = _summarise(list(done.values()), plans, request)
        if is_copy(job, source, result):
            copy_file(job.path, job.output)
        # Version 1 made its store without the output's attributes.
        elif _can_become_output(job, like) and depth == roomy and "motion" not in settled:
            publish(record.store, job.output)
        else:
            write_stored(job.output, stored_array(record.store, "r"), like, depth)
    return result


def _summarise(entries: list[dict[str, Any]], plans: list[Plan], request: Request) -> Restoration:
    warn_of_broken(sum(entry["broken"] for entry in entries))
    status = min((Status(entry["status"]) for entry in entries), key=LEAST_FINISHED_FIRST.index)
    return Restoration(
        image=None,
        objective=math.nan,
        lower_bound=-math.inf,
        n_iter=max(entry["n_iter"] for entry in entries),
        status=Status.SETTLED
        if status == Status.CONVERGED
        else status,  # A gap in each tile proves none for the whole.
        backend=entries[0]["backend"],
        history=[],
        changed=any(entry.get("changed", True) for entry in entries),
        **reported(plans, request, is_batch=len(plans) > 1),
    )
