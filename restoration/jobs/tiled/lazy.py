"""`deblur` on a Dask array, as a graph in which every chunk is a tile."""

import functools
import math
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.array.overlap import ensure_minimum_chunksize, overlap, trim_internal

from osga_torch import Status
from restoration.arrays.layout import Layout, as_float
from restoration.choose.plan import Action, Plan
from restoration.choose.report import reported
from restoration.choose.shared.box import enclosing
from restoration.choose.shared.sample import data_bounds
from restoration.jobs.tiled import tiles
from restoration.jobs.workers.devices import worker_device
from restoration.options import is_auto
from restoration.pipeline.batch import with_type
from restoration.provenance.account import Account
from restoration.provenance.checks import Excerpt, Figures, of_tiles
from restoration.psf.field import Field
from restoration.psf.kernel import Psf
from restoration.request import Request
from restoration.result import Restoration


def deblur_lazily(y: Any, layout: Layout, request: Request, mask: Any) -> Restoration:
    """Return a result whose image is a Dask array, without computing. What the data decide is a `dask.delayed`."""
    tiles.check_tileable(request)
    request, halos = with_type(request, y.dtype), tiles.halos(layout, [request.psf])
    values = unmasked = y.map_blocks(_as_float, dtype=_as_float(np.empty(0, y.dtype)).dtype)
    if mask is not None:
        values = da.where(layout.fit_mask(da.asarray(mask)) != 0, values.dtype.type(math.nan), values)
    chunks = []
    for axis, (size, given) in enumerate(zip(y.shape, y.chunks, strict=True)):
        spatial = ensure_minimum_chunksize(min(halos[axis], size), given)
        chunks.append(spatial if axis in layout.spatial_axes else size if axis == layout.channel_axis else 1)
    values = values.rechunk(tuple(chunks))
    depth = {axis: halo if values.numblocks[axis] > 1 else 0 for axis, halo in enumerate(halos)}
    edges = [np.cumsum((0, *sizes)).tolist() for sizes in values.chunks]

    restored, plans, solves = np.empty(math.prod(y.shape[axis] for axis in layout.batch_axes), object), [], []
    for index, window in enumerate(tiles.image_windows(layout)):
        plans.append(_delayed_plan(values, window, layout, request, index))
        solves.append(
            overlap(values[window], depth, "none").map_blocks(
                functools.partial(_restore_block, layout=layout, request=request, edges=edges, depth=depth),
                plans[-1],
                meta=np.empty((0,) * y.ndim, values.dtype),
            )
        )
        restored[index] = trim_internal(solves[-1].map_blocks(_pixels, meta=solves[-1]._meta), depth, "none")
    blocks = restored.reshape([size if axis in layout.batch_axes else 1 for axis, size in enumerate(y.shape)])
    image = da.block(blocks.tolist())
    if mask is not None:  # Masked pixels that were not filled, such as those outside a region, keep their values.
        image = da.where(da.isnan(image), unmasked.rechunk(image.chunks), image)

    used = dask.delayed(functools.partial(reported, request=request, is_batch=bool(layout.batch_axes)))(plans)

    def given_or_chosen(name: str) -> Any:
        value = getattr(request, name)
        return used[name] if is_auto(value) else value

    given_field = request.psf.public() if isinstance(request.psf, Field) else None
    return Restoration(
        image=image,
        objective=math.nan,
        lower_bound=-math.inf,
        lam=used["lam"] if is_auto(request.lam) else float(request.lam),
        bounds=request.final_bounds or used["bounds"],
        motion=used["motion"] if request.finds_psf else None,
        n_iter=0,
        status=Status.RUNNING,
        psf=request.psf.centred() if isinstance(request.psf, Psf) and not request.refines_optics else used["psf"],
        field=used["field"] if request.finds_psf else given_field,
        solver=request.known_solver or used["solver"],
        kind=None if request.states_model else given_or_chosen("kind"),
        **{name: given_or_chosen(name) for name in ("noise", "regularizer", "gamma")},
        changed=dask.delayed(_any_changes)(plans) if request.finds_psf else True,
        expected_gain=None if request.states_model else used["expected_gain"],
        backend=request.backend,
        history=[],
        account=_LazyAccount(layout, request, plans, solves),
    )


class _Solved(NamedTuple):
    """What the solve of one block gives."""

    pixels: np.ndarray
    result: Restoration
    excerpt: Excerpt


class _LazyAccount(NamedTuple):
    """Gives a result's checks and record as `dask.delayed`. Their graph is built only if they are asked for."""

    layout: Layout
    request: Request
    plans: list[Any]
    solves: list[Any]  # For each image, a Dask array whose blocks are `_Solved`.

    @property
    def checks(self) -> Any:
        return self._account().checks

    @property
    def record(self) -> Any:
        return self._account().record

    def _account(self) -> Any:
        outcomes = [[*map(dask.delayed(_outcome), one.to_delayed(optimize_graph=False).ravel())] for one in self.solves]
        return dask.delayed(functools.partial(_account, self.layout, self.request))(self.plans, outcomes)


def _pixels(solved: _Solved) -> np.ndarray:
    return solved.pixels


def _outcome(solved: _Solved) -> tuple[Restoration, Figures]:
    return solved.result, solved.excerpt.figures()


def _account(layout: Layout, request: Request, plans: list[Plan], outcomes: list[list[Any]]) -> Account:
    images = [of_tiles([figures for _, figures in blocks]) for blocks in outcomes]
    results = [result for blocks in outcomes for result, _ in blocks]
    n_iter, status = max(result.n_iter for result in results), tiles.joint_status(result.status for result in results)
    return Account(layout=layout, request=request, plans=plans, images=images, n_iter=n_iter, status=status)


def _any_changes(plans: list[Plan]) -> bool:
    return any(one.action is not Action.COPY for plan in plans for one in plan.for_each_region)


def _device(request: Request) -> Any:
    return worker_device("auto", request.backend)


def _as_float(block: np.ndarray) -> np.ndarray:
    return as_float(block).numpy()


def _delayed_plan(values: Any, image: Any, layout: Layout, request: Request, index: int) -> Any:
    """Return the `Plan` of the batch's image with that window and index, as a `dask.delayed`."""
    if request.like is not None:
        return dask.delayed(request.like.each_plan[index], traverse=False)
    request, boxes = request.for_image(index), []
    if request.known_bounds is None:
        box_of = dask.delayed(functools.partial(_block_bounds, layout=layout, request=request))
        boxes = [box_of(block) for block in values[image].to_delayed().ravel()]
    windows = tiles.sample_windows(layout, image, request)
    task = functools.partial(_plan_from_crops, windows=windows, layout=layout, request=request)
    return dask.delayed(task)(boxes, [values[window] for window in windows])


def _block_bounds(block: np.ndarray, layout: Layout, request: Request) -> tuple[float, float]:
    return data_bounds(tiles.observe(block, None, layout), request)


def _plan_from_crops(
    boxes: list[Any], crops: list[np.ndarray], windows: list[Any], layout: Layout, request: Request
) -> Plan:
    request = request.about(box=enclosing(boxes)) if boxes else request
    observed = [tiles.observe(crop, None, layout, _device(request)) for crop in crops]
    return tiles.plan_from_samples(observed, windows, layout, request)


def _restore_block(
    block: np.ndarray,
    plan: Plan,
    layout: Layout,
    request: Request,
    edges: list[list[int]],
    depth: dict[int, int],
    block_id: Any = None,
) -> _Solved:
    """Restore one block. Along each axis, `edges` lists where the chunks meet and `depth` is the halo."""
    core = tuple(slice(at[index], at[index + 1]) for at, index in zip(edges, block_id, strict=True))
    firsts = (max(part.start - depth[axis], 0) for axis, part in enumerate(core))
    window = tuple(slice(first, first + size) for first, size in zip(firsts, block.shape, strict=True))
    observed = tiles.observe(block, None, layout, _device(request))
    plan = plan.within(layout.spatial(window), layout.volume)
    return _Solved(*tiles.restore_tile(observed, layout, tiles.Tile(0, core, window), request, plan))
