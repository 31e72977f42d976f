"""The function `reconstruct`, and the checks on its arguments."""

from dataclasses import replace
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.layout import detached
from restoration.errors import InputError, check_choice, warn_of_cut_graph
from restoration.model.autograd import full_precision
from restoration.model.callers import LinearMap
from restoration.model.losses import LOSSES
from restoration.model.regularizers import REGULARIZERS, regularizer_type
from restoration.model.regularizers.callers import callers_regularizer_type
from restoration.options import is_auto
from restoration.pipeline.reconstruction.batches import Window, batch_windows, problem_maps
from restoration.pipeline.reconstruction.gradients import inputs_need_gradients, operator_needs_gradients, tied_image
from restoration.pipeline.reconstruction.measurements import Measurements, as_tensor, broadcast
from restoration.pipeline.reconstruction.operators import (
    as_matrix,
    function_map,
    function_start,
    matrix_map,
    matrix_start,
)
from restoration.pipeline.reconstruction.solving import Inputs, Settings, is_map, prepare, run_solver
from restoration.psf.kernel import no_blur
from restoration.request import Request
from restoration.result import Callback, Restoration, combined
from restoration.solvers.choice import Task, choose_solver


def reconstruct(
    y: Any,
    operator: Any,
    lam: Any,
    *,
    x0: Any = None,
    regularizer: Any = "itv",
    loss: str = "l2",
    weights: Any = None,
    background: Any = 0,
    bounds: Any = None,
    spatial_dims: int = 2,
    channel_axis: int | None = None,
    batch_dims: int = 0,
    max_iter: int | None = None,
    tol: float | None = None,
    solver: str = "auto",
    callback: Callback | None = None,
    differentiable: bool = False,
) -> Restoration:
    """Minimise Σ weights·loss(operator(x) + background, y) + lam·regularizer(x) over a box.

    Args:
        y: the measurements, as a real or complex tensor or array; or a list of them, if the operator returns a list, as
            a stacked deepinv physics does. NaN marks a value that is missing.
        operator: a linear function of a tensor; an object with `A` and `A_adjoint`, such as a deepinv physics; or a
            dense or sparse matrix of torch, NumPy or SciPy, which acts on x flattened. Without `A_adjoint`, autograd
            supplies the adjoint. Linearity and the adjoint are checked.
        lam: the regularizer's weight λ; a map of it that broadcasts to x; or "auto", which chooses it by
            cross-validation. With `batch_dims` it may also hold one entry for each problem. For "learned" it scales
            the assumed noise level, and "auto" is 1.
        x0: a start, which also gives the shape and type of x. Without it, they are those of `A_adjoint(y)`, or of y.
        regularizer: "itv", "atv", "tgv", "wavelet", "l1", "l2", "roughness" or "learned"; a convex function of x that
            returns a scalar; or an object with a method `prox(x, weight)`, such as a deepinv prior.
        loss: "l2" (½r²), "l1" (|r|) or "poisson". Complex data take only "l2".
        weights: the factor on each measurement's loss, such as the inverse of its variance. They broadcast to y.
        background: a known offset of the measurements, which broadcasts to y. If y is a list, this and the weights
            may be lists too.
        bounds: None, or (lb, ub), where either may be None. Bounds make x real.
        spatial_dims: how many of the last axes of x, apart from the channel axis, are spatial.
        channel_axis: the axis of x whose entries share the regularizer's norm. A last axis of 3 or 4 is taken for one.
        batch_dims: how many of the first axes of x and y number independent problems. Each gets its own step sizes,
            stop and automatic λ. The operator may take the whole batch, or one problem without those axes.
        max_iter: the most iterations. Without `tol`, exactly this many are run.
        tol: the relative gap to prove, as for `deblur`. With neither `max_iter` nor `tol`, the status is "settled" once
            a lower bound shows that the objective is near its minimum, and "stalled" if it stops falling without one.
        solver: "auto", "primal-dual", "osga", "black-box", "plug-and-play", "psga", "psga2" or "osga-paper".
        callback: gets the result so far after each iteration, and may return True to stop. In a batch it gets one
            problem at a time.
        differentiable: if true, the image carries gradients to y, lam, the weights, the background, the bounds and the
            operator's own tensors. The regularizer must be "itv", "atv", "l1" or "l2".

    Returns:
        A `Restoration` without a PSF. Its lower bound is −∞ for "learned", for a regularizer of the caller's own, and
        for an operator with no exact adjoint.

    Examples:
        >>> reconstruct(torch.ones(4, 4), lambda x: x[::2, ::2], 0.1, x0=torch.zeros(8, 8)).image.shape
        torch.Size([8, 8])
    """
    check_choice("spatial_dims", str(spatial_dims), ("1", "2", "3"))
    check_choice("loss", loss, LOSSES)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function, not {callback!r}")
    if is_auto(bounds):
        raise InputError("reconstruct cannot choose bounds; pass None or (lb, ub)")
    if is_named := isinstance(regularizer, str):
        check_choice("regularizer", regularizer, REGULARIZERS)
    elif differentiable:
        raise InputError("differentiable=True takes no regularizer of your own; osga_torch.minimize does")
    kind = regularizer_type(regularizer) if is_named else callers_regularizer_type(regularizer)
    request = Request(
        psf=no_blur(2),
        loss=loss,
        regularizer=regularizer if is_named else Request.regularizer,
        bounds=(0, None) if bounds is None and (loss == "poisson" or kind.needs_light) else detached(bounds),
        solver=solver,
        max_iter=max_iter,
        tol=tol,
        differentiable=differentiable,
    )
    name = regularizer if is_named else "given"
    task = Task(kind, name, loss, None, request.tol is not None, differentiable, max_iter is not None)
    request = replace(request, solver=choose_solver(solver, task))
    # Autograd must be able to supply adjoints, and they must be exact, whatever mode the caller is in.
    with full_precision() as modes:
        data = Measurements.of(y, weights, background)
        windows, is_real = batch_windows(data, batch_dims), request.bounds is not None
        matrix = as_matrix(operator)
        linear = function_map(operator, data, modes) if matrix is None else matrix
        problems = _problems(data, linear, x0, lam, windows, channel_axis, is_real)
        rank = min(int(spatial_dims), problems[0].start.ndim - batch_dims - (channel_axis is not None))
        settings = Settings(request, regularizer, kind, rank, channel_axis, modes)
        _check_model(settings, data, problems, batch_dims)
        is_tensor = isinstance(y[0] if data.container else y, Tensor)
        results = [_solved(one, settings, bounds, _watcher(callback, batch_dims, is_tensor)) for one in problems]
        result = _joined(results, data.parts[0].shape[:batch_dims], lam) if batch_dims else results[0]
    return _in_callers_kind(result, is_tensor)


def _problems(
    data: Measurements,
    operator: LinearMap | Tensor,
    x0: Any,
    lam: Any,
    windows: list[Window],
    channel_axis: int | None,
    is_real: bool,
) -> list[Inputs]:
    """Return each problem of the batch, or the only one. The operator is a `LinearMap` or a matrix."""
    y, batch_dims = data.parts[0], len(windows[0])
    if isinstance(operator, Tensor) and data.container is not None:
        raise InputError("a matrix gives one tensor of measurements, but y is a list; stack it into one tensor")
    with torch.no_grad():
        if x0 is not None:
            start = as_tensor(x0, "x0").detach().to(y.device)
        elif isinstance(operator, Tensor):
            start = matrix_start(operator, y, batch_dims, channel_axis)
        else:
            start = function_start(operator, data, batch_dims)
        start = as_tensor(start.real if is_real and x0 is None else start, "x0")
        if not start.isfinite().all():
            raise InputError("x0 contains NaN or infinite values")
        if not start.numel() or start.ndim <= batch_dims or start.shape[:batch_dims] != y.shape[:batch_dims]:
            raise InputError(
                f"x0 has shape {tuple(start.shape)}, but needs values on at least one axis"
                + f" after the batch's {tuple(y.shape[:batch_dims])}" * bool(batch_dims)
            )
        if isinstance(operator, LinearMap):
            maps = problem_maps(operator, start, data, windows)
        else:
            maps = [matrix_map(operator, start[windows[0]], y[windows[0]], channel_axis)] * len(windows)
    return [
        Inputs(data.changed(itemgetter(window)), linear, start[window], own_lam)
        for window, linear, own_lam in zip(windows, maps, _lams(lam, start, windows), strict=True)
    ]


def _lams(lam: Any, start: Tensor, windows: list[Window]) -> list[Any]:
    """Return the λ of each problem: "auto", a tensor with one value, or a map."""
    if isinstance(lam, str):
        check_choice("lam", lam, ["auto"])
        return [lam] * len(windows)
    batch = start.shape[: len(windows[0])]
    if isinstance(lam, list | tuple) and any(isinstance(entry, Tensor) for entry in lam):
        lam = torch.stack([as_tensor(entry, "lam").to(start.device) for entry in lam])
    lam = as_tensor(float(lam) if isinstance(lam, int) else lam, "lam")
    if lam.is_complex() or not ((lam >= 0) & lam.isfinite()).all():
        raise InputError("lam (λ) must be 'auto', or hold finite numbers that are not negative")
    if lam.numel() == 1 or lam.shape == batch:
        return list(lam.reshape(-1).expand(len(windows)))
    if lam.shape[-1] not in (1, start.shape[-1]) and lam.shape == start.shape[-1 - lam.ndim : -1]:
        lam = lam[..., None]  # One map serves all channels of an image whose channels come last.
    whole = broadcast(lam, start, "lam", "x")
    return [whole[window] for window in windows]


def _check_model(settings: Settings, data: Measurements, problems: list[Inputs], batch_dims: int) -> None:
    request, kind, start = settings.request, settings.regularizer_type, problems[0].start
    name = f"the {settings.regularizer} regularizer" if isinstance(settings.regularizer, str) else "your regularizer"
    axis = settings.channel_axis
    if settings.rank < 1 or (isinstance(axis, int) and (axis + start.ndim * (axis < 0)) in range(batch_dims)):
        raise InputError(f"channel_axis={axis} must be no batch axis, and must leave x a spatial axis")
    if start.is_complex() and (request.bounds is not None or not kind.takes_complex):
        what = "bounds" if kind.takes_complex else name
        raise InputError(f"a complex x cannot take {what}; pass a real x0 if x is real")
    if any(part.is_complex() for part in data.parts) and request.loss != "l2":
        raise InputError("complex data take only the l2 loss")
    if request.counts_photons and any((part < 0).any() for part in data.parts):
        raise InputError("the poisson loss needs photon counts, but y has negative values")
    if kind.needs_light and settings.bounds[0] < 0:
        raise InputError(f"{name} needs a lower bound of at least 0")
    if is_map(problems[0].lam) and not kind.takes_map:
        raise InputError(f"{name} takes one lam, not a map")
    if request.regularizer == "learned" and settings.rank != 2:
        raise InputError(f"{name} takes only 2-D images")


def _solved(inputs: Inputs, settings: Settings, bounds: Any, callback: Callback | None) -> Restoration:
    prepared = prepare(inputs, settings)
    result, run = run_solver(inputs, prepared, settings, callback)
    if not (inputs_need_gradients(inputs, bounds) or operator_needs_gradients(prepared)):
        return result
    if not settings.request.differentiable:
        warn_of_cut_graph()
        return result
    return replace(result, image=tied_image(result.image, run.solver, inputs, prepared, settings, bounds))


def _watcher(callback: Callback | None, batch_dims: int, is_tensor: bool) -> Callback | None:
    """Return the callback with each image shown in the caller's kind of array, and without the batch's axes."""
    if callback is None:
        return None
    return lambda result: callback(_in_callers_kind(replace(result, image=result.image[(0,) * batch_dims]), is_tensor))


def _joined(results: list[Restoration], batch: torch.Size, lam: Any) -> Restoration:
    """Return the result of a whole batch. A λ that was chosen is reported as a list."""
    images = torch.stack([result.image for result in results])
    return replace(
        combined(results),
        image=images.view(*batch, *images.shape[1 + len(batch) :]),
        lam=[result.lam for result in results] if is_auto(lam) else detached(lam),
    )


def _in_callers_kind(result: Restoration, is_tensor: bool) -> Restoration:
    return result if is_tensor or result.image.requires_grad else replace(result, image=result.image.cpu().numpy())
