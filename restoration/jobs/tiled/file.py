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
from restoration.arrays.layout import Layout, as_float
from restoration.arrays.missing import holds_no_data
from restoration.choose.measurement.time_lapse import suited_to_faintest
from restoration.choose.plan import Plan
from restoration.choose.report import reported
from restoration.choose.shared.box import enclosing
from restoration.choose.shared.sample import data_bounds
from restoration.errors import InputError, RestorationWarning, naming_channel, require
from restoration.formats.picture import Picture
from restoration.formats.pixels.depth import Depth
from restoration.formats.reading import open_picture
from restoration.formats.safety.atomic import atomic, publish, writing
from restoration.formats.writing import of_type, wanted_depth, write_copy, write_stored
from restoration.formats.zarr.writing import as_stored, create, describe_result, stored_array
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Identity, Job
from restoration.jobs.one.stopwatch import stopwatch
from restoration.jobs.outputs.display import with_display_ranges
from restoration.jobs.outputs.saving import final_depth, is_copy, peak_of, roomy_depth, with_record
from restoration.jobs.outputs.summary import Summary, summarise
from restoration.jobs.tiled import tiles
from restoration.jobs.tiled.record import JobRecord, job_record
from restoration.jobs.tiled.stored_plans import from_record, to_record
from restoration.jobs.workers.devices import worker_device
from restoration.jobs.workers.tasks import TaskRunner, WorkerDied
from restoration.pipeline.batch import warn_of_broken
from restoration.provenance.account import Account
from restoration.provenance.checks import Figures, of_tiles
from restoration.provenance.record import Saving
from restoration.provenance.repeat import with_account
from restoration.psf.kernel import no_blur
from restoration.request import Request
from restoration.result import Restoration


@functools.lru_cache(maxsize=1)
def _open_cached(path: Path, series: int | None, layout: Layout, mask: Path | None, _digests: str) -> Source:
    """Open the input once in each process. The digests of its files keep a changed file from being taken for it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RestorationWarning)  # They were given when the job first opened it.
        return Source.of(path, open_picture(path, series), layout, mask)


class _Tasks:
    """The tasks that go to workers. They carry only paths, and each worker reads and writes for itself."""

    def __init__(self, job: Job, layout: Layout, identity: Identity, store: Path, scale: float) -> None:
        self._device, self._store, self._scale = (job.device, job.bare_request().backend), store, scale
        self._layout, digests = layout, f"{identity['input']}{identity['mask']}"
        self._key = job.path.resolve(), job.series, layout, job.mask and job.mask.resolve(), digests

    def _observe(self, window: Window) -> tuple[Source, np.ndarray, Tensor]:
        source = _open_cached(*self._key)
        pixels = source.read(window)
        return (
            source,
            pixels,
            tiles.observe(pixels, source.read_mask(window), source.layout, worker_device(*self._device)),
        )

    def box(self, item: tuple[tiles.Tile, Request]) -> tuple[float, float]:
        """Return the bounds that suit the values of one tile."""
        return data_bounds(self._observe(item[0].core)[2], item[1])

    def plan(self, item: tuple[list[int], tiles.Tiling, Request]) -> Plan:
        """Return the plan for one group of frames, estimated from a few crops of a few of them."""
        frames, tiling, request = item
        images, sampled = tiles.image_windows(self._layout), spread_over(frames)
        windows = [tiles.sample_windows(self._layout, images[index], request) for index in sampled]
        crops = [[self._observe(window)[2] for window in frame] for frame in windows]
        if request.needs_samples and all(holds_no_data(crop) for frame in crops for crop in frame):
            # The data lies between the usual crops, as an island does in a map, so look for it in every tile.
            windows = [[max(tiling.cores_of(index), key=self._known_pixels)] for index in sampled]
            crops = [[self._observe(window)[2] for window in frame] for frame in windows]
        with naming_channel(request.subject.channel_of(frames[0])):
            plan = tiles.plan_from_samples(sum(crops, []), sum(windows, []), self._layout, request)
        return suited_to_faintest(plan, request, crops)

    def _known_pixels(self, window: Window) -> int:
        return int(self._observe(window)[2].isfinite().sum())

    def restore(self, item: tuple[int, tiles.Tile, Request, Plan]) -> dict[str, Any]:
        """Restore one tile into the store, and return its entry for the journal."""
        number, tile, request, plan = item
        source, pixels, observed = self._observe(tile.window)
        restored, result, excerpt = tiles.restore_tile(observed, source.layout, tile, request, plan)
        core, given = restored[tile.core_in_window], pixels[tile.core_in_window]
        peak = peak_of(core)
        core = np.where(np.isnan(core), as_float(given).numpy(), core)  # Masked pixels that were not filled stay.
        place = tuple(
            slice(None) if axis == "S" and source.picture.has_alpha else part
            for axis, part in zip(source.picture.axes, tile.core, strict=True)
        )
        store = stored_array(self._store, "r+")
        depth = Depth(store.dtype, self._scale)
        store[place] = depth.quantize(source.completed(core, tile.core, depth))
        broken = int((~np.isfinite(given)).sum())
        return {
            "tile": number,
            "n_iter": result.n_iter,
            "status": result.status,
            "backend": result.backend,
            "broken": broken,
            "changed": result.changed,
            "peak": peak,
            "figures": excerpt.figures(),
        }


def _make_plans(tasks: _Tasks, tiling: tiles.Tiling, request: Request, run: TaskRunner) -> list[Plan]:
    """Return a plan for each image of the batch. All tiles of an image share it."""
    if request.like is not None:
        return list(request.like.each_plan)
    images = tiles.image_windows(tiling.layout)
    boxes: list[Any] = [request.known_bounds] * len(images)
    if request.known_bounds is None:
        for (tile, _), box in run(tasks.box, ((tiling[number], request) for number in range(len(tiling)))):
            boxes[tile.image] = enclosing([box, boxes[tile.image] or box])
    items = (
        (frames, tiling, request.for_image(frames[0]).about(box=enclosing([boxes[index] for index in frames])))
        for frames in tiling.layout.groups(request.subject.time_axis)
    )
    found = {index: plan for (frames, *_), plan in run(tasks.plan, items) for index in frames}
    return [found[index] for index in range(len(images))]


def _strict(run: TaskRunner) -> TaskRunner:
    """Return a runner that raises if a task kills its worker, since an image needs every one of its tiles."""

    def run_all(function: Any, items: Any) -> Iterator[tuple[Any, Any]]:
        for item, result in run(function, items):
            if isinstance(result, WorkerDied):
                raise result
            yield item, result

    return run_all


def _can_become_output(job: Job, like: Picture) -> bool:
    """Return whether the store of tiles can become the output by being renamed."""
    return job.output.suffix.lower() == ".zarr" and as_stored(like, job.output.name).axes == like.axes


def _create_store(store: Path, job: Job, like: Picture, tiling: tiles.Tiling) -> None:
    sizes = zip(like.shape, like.axes, tiling.chunks, strict=True)
    chunks = tuple(size if axis == "S" and like.has_alpha else chunk for size, axis, chunk in sizes)
    create(store, like, job.output.name if _can_become_output(job, like) else None, chunks)


def restore_in_tiles(job: Job, source: Source, request: Request, run: TaskRunner) -> tuple[Summary, Restoration]:
    """Restore the image tile by tile, continuing an unfinished job if there is one, and save it.

    The result has no image. It has no objective either, because the tiles overlap and theirs do not add up to one.
    """
    require("zarr")
    tiles.check_tileable(request)
    layout, like, run = source.layout, source.picture, _strict(run)
    tiling = tiles.Tiling(layout, job.tile or tiles.default_side(layout, request), tiles.halos(layout, [request.psf]))
    identity, roomy = {**job.identity(), "tile": tiling.side}, roomy_depth(job, like, request)
    with writing(job.output), job_record(job.output, source.files) as record:
        with stopwatch() as times:
            try:
                stored = record.resume(job, identity)
            except InputError:
                if not job.force:
                    raise
                stored = None
            tasks = _Tasks(job, layout, identity, record.store, roomy.scale)
            if stored is None:
                record.clear()
                plans = _make_plans(tasks, tiling, request, run)
                stored = {**to_record(plans), "halos": tiles.planned_halos(layout, plans)}
                stored["grid"] = tiles.planned_grid(plans)
                is_capped = request.states_model and all(plan.bounds[1] <= 1 for plan in plans)
                held = wanted_depth(like, job.dtype) if is_capped else roomy
                _create_store(record.store, job, of_type(source.picture_for(held), held.dtype), tiling)
                record.begin(identity, stored)
            plans = from_record(stored, job)
            tiling = replace(tiling, halos=stored["halos"], grid=stored.get("grid", 1))
            entries = _restore_remaining(tasks, tiling, request, plans, record, run)
        if job.identity()["input"] != identity["input"]:
            raise InputError(f"{job.path} changed while it was being restored; run again with --force")
        depth = final_depth(job, like, request, max(entry.get("peak", 0) for entry in entries))
        result = _combined_result(entries, plans, request, tiling, job.dtype)
        summary, picture = summarise(result, times, job.output), with_record(source.picture_for(depth), result)
        picture = with_display_ranges(picture, source, stored_array(record.store, "r"), depth.scale / roomy.scale)
        is_version_1 = "motion" in stored  # That version made its store without the output's attributes.
        is_stored_so = depth == (stored_array(record.store, "r").dtype, roomy.scale)
        if _can_become_output(job, like) and is_stored_so and not is_version_1:
            describe_result(record.store, of_type(picture, depth.dtype), job.output.name)
            publish(record.store, job.destination(source, summary))
        else:
            with atomic(job.destination(source, summary)) as staged:
                if is_copy(job, source, result):
                    write_copy(staged, job.path)
                else:
                    write_stored(staged, stored_array(record.store, "r"), picture, depth)
    return summary, result


def _restore_remaining(
    tasks: _Tasks, tiling: tiles.Tiling, request: Request, plans: list[Plan], record: JobRecord, run: TaskRunner
) -> list[dict[str, Any]]:
    """Restore the tiles that the record does not list yet, and return the journal's entry for every tile."""
    layout, done = tiling.layout, {entry["tile"]: entry for entry in record.finished.read()}
    remaining = ((number, tiling[number]) for number in range(len(tiling)) if number not in done)
    progress.advance("tiles", len(done), len(tiling))
    # The plan has the tile's own part of the blur, so the whole PSF field need not travel with every task.
    bare = replace(request, psf=no_blur(request.rank), like=None)
    items = (
        (number, tile, bare, plans[tile.image].within(layout.spatial(tile.window), layout.volume))
        for number, tile in remaining
    )
    for _, entry in run(tasks.restore, items):
        record.finished.append(entry)
        done[entry["tile"]] = entry
        progress.advance("tiles", len(done), len(tiling))
    return list(done.values())


def _combined_result(
    entries: list[dict[str, Any]], plans: list[Plan], request: Request, tiling: tiles.Tiling, dtype: str | None
) -> Restoration:
    """Return one result for all tiles, with the status of the least finished one."""
    warn_of_broken(sum(entry["broken"] for entry in entries))
    status = tiles.joint_status(Status(entry["status"]) for entry in entries)
    result = Restoration(
        image=None,
        objective=math.nan,
        lower_bound=-math.inf,
        n_iter=max(entry["n_iter"] for entry in entries),
        status=status,
        backend=entries[0]["backend"],
        history=[],
        changed=any(entry.get("changed", True) for entry in entries),
        **reported(plans, request, is_batch=len(plans) > 1),
    )
    figures: list[list[Figures]] = [[] for _ in plans]
    for entry in sorted(entries, key=lambda entry: entry["tile"]):
        figures[tiling[entry["tile"]].image].append(Figures(*entry.get("figures", ())))
    account = Account(
        layout=tiling.layout,
        request=request,
        plans=plans,
        images=[*map(of_tiles, figures)],
        n_iter=result.n_iter,
        status=status,
        saving=Saving(dtype, tiling.side),
    )
    return with_account(result, account)
