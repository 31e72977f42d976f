"""Restoring a file tile by tile into a Zarr store, which becomes the output once every tile is in it."""

import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from osga_torch import Status
from restoration import progress
from restoration.choose.box import enclosing
from restoration.choose.choices import Choices, reported
from restoration.choose.crops import Window
from restoration.choose.settle import data_bounds, settle
from restoration.errors import InputError, require
from restoration.formats.depth import quantize
from restoration.formats.outputs import publish
from restoration.formats.writing import write_stored
from restoration.formats.zarr_store import create_zarr, stored_array
from restoration.jobs.cluster import TaskRunner, worker_device
from restoration.jobs.job import Job
from restoration.jobs.source import Source
from restoration.jobs.tiled import tiles
from restoration.jobs.tiled.record import job_record
from restoration.jobs.tiled.stored_choices import from_record, to_record
from restoration.pipeline.batch import LEAST_FINISHED_FIRST, warn_of_broken
from restoration.request import Request
from restoration.result import Restoration


@functools.lru_cache(maxsize=1)
def _open_cached(path: Path, rank: int, channel_axis: int | None, mask: Path | None, _stamp: str) -> Source:
    return Source.open(path, rank, channel_axis, mask)


class _Tasks:
    """The work that goes to workers. It carries paths, and each worker reads and writes for itself."""

    def __init__(self, job: Job, identity: dict[str, Any], store: Path) -> None:
        self._device, self._store = job.device, store
        mask = job.mask and job.mask.resolve()
        self._key = (
            job.path.resolve(),
            job.request.rank,
            job.channel_axis,
            mask,
            f"{identity['input']}{identity['mask']}",
        )

    def _observe(self, window: Window) -> tuple[Source, np.ndarray, Tensor]:
        source = _open_cached(*self._key)
        pixels = source.read(window)
        return (
            source,
            pixels,
            tiles.observe(pixels, source.read_mask(window), source.layout, worker_device(self._device)),
        )

    def box(self, item: tuple[tiles.Tile, Request]) -> tuple[float, float]:
        return data_bounds(self._observe(item[0].core)[2], item[1])

    def settle(self, item: tuple[int, list[Window], Request]) -> Choices:
        _, windows, request = item
        return settle([self._observe(window)[2] for window in windows], request, whole=False)

    def restore(self, item: tuple[int, tiles.Tile, Request, Choices]) -> dict[str, Any]:
        number, tile, request, choices = item
        source, pixels, observed = self._observe(tile.window)
        restored, result = tiles.restore_window(observed, source.layout.resized(pixels.shape), request, choices)
        values = source.with_alpha(restored[tile.core_in_window], tile.core)
        place = tuple(
            slice(None) if axis == "S" and source.picture.has_alpha else part
            for axis, part in zip(source.picture.axes, tile.core, strict=True)
        )
        stored_array(self._store, "r+")[place] = quantize(values, source.picture.dtype)
        broken = int((~np.isfinite(pixels[tile.core_in_window])).sum())
        return {
            "tile": number,
            "n_iter": result.n_iter,
            "status": result.status,
            "backend": result.backend,
            "broken": broken,
        }


def _settle(tasks: _Tasks, tiling: tiles.Tiling, request: Request, run: TaskRunner) -> list[Choices]:
    """Those of each image of the batch."""
    images = tiles.image_windows(tiling.layout)
    boxes: list[Any] = [request.box] * len(images)
    if request.box is None:
        for (tile, _), box in run(tasks.box, ((tiling[number], request) for number in range(len(tiling)))):
            boxes[tile.image] = enclosing([box, boxes[tile.image] or box])
    items = (
        (index, tiles.sample_windows(tiling.layout, image, request), replace(request, bounds=boxes[index]))
        for index, image in enumerate(images)
    )
    found = {item[0]: choices for item, choices in run(tasks.settle, items)}
    return [found[index] for index in range(len(images))]


def restore_in_tiles(job: Job, source: Source, request: Request, run: TaskRunner) -> Restoration:
    """The result has no image, and no objective: tiles overlap, so theirs do not add up to one."""
    require("zarr")
    tiles.check_tileable(request)
    layout = source.layout
    tiling = tiles.Tiling(layout, job.tile or tiles.default_side(layout, request), tiles.halos(layout, request))
    identity = {**job.identity(), "tile": tiling.side}
    with job_record(job.output) as record:
        try:
            settled = record.resume(identity)
        except InputError:
            if not job.force:
                raise
            settled = None
        tasks = _Tasks(job, identity, record.store)
        if settled is None:
            record.clear()
            settled = {**to_record(_settle(tasks, tiling, request, run)), "halos": tiling.halos}
            chunks = [
                size if axis == "S" and source.picture.has_alpha else chunk
                for size, axis, chunk in zip(source.picture.shape, source.picture.axes, tiling.chunks, strict=True)
            ]
            create_zarr(record.store, source.picture, tuple(chunks))
            record.begin(identity, settled)
        tiling = replace(tiling, halos=settled["halos"])
        choices = from_record(settled, request)
        done = {entry["tile"]: entry for entry in record.finished.read()}
        left = ((number, tiling[number]) for number in range(len(tiling)) if number not in done)
        progress.advance("tiles", len(done), len(tiling))
        for _, entry in run(tasks.restore, ((number, tile, request, choices[tile.image]) for number, tile in left)):
            record.finished.append(entry)
            done[entry["tile"]] = entry
            progress.advance("tiles", len(done), len(tiling))
        if job.identity()["input"] != identity["input"]:
            raise InputError(f"{job.path} changed while it was being restored; run again with --force")
        if job.output.suffix.lower() == ".zarr":
            publish(record.store, job.output)
        else:
            write_stored(job.output, stored_array(record.store, "r"), source.picture)
    return _summarise(list(done.values()), choices, request)


def _summarise(entries: list[dict[str, Any]], choices: list[Choices], request: Request) -> Restoration:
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
        **reported(choices, request, is_batch=len(choices) > 1),
    )
