"""`reconstruct`: the regularizers, bounds and proofs, under a caller's own operator."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box, working_dtype
from restoration.arrays.layout import detached, needs_gradients
from restoration.choose.plan import rounded_box
from restoration.errors import InputError, check_choice, warn_of_cut_graph
from restoration.kernels import select_backend
from restoration.kernels.interface import LossKind
from restoration.model.autograd import Linear
from restoration.model.callers import CallersOperator, as_real
from restoration.model.losses import LOSSES
from restoration.model.problem import Problem, value_range
from restoration.model.regularizers import regularizer_type
from restoration.options import is_auto
from restoration.psf.kernel import no_blur
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import SOLVERS, solver_type
from restoration.solvers.choice import Task, choose_solver
from restoration.solvers.loop import solve
from restoration.solvers.sensitivity import USUAL_TOL, Ingredients, with_gradients

_START_STEPS = 4


def reconstruct(
    y: Any,
    operator: Any,
    lam: Any,
    *,
    x0: Any = None,
    regularizer: str = "itv",
    loss: str = "l2",
    bounds: Any = None,
    spatial_dims: int = 2,
    max_iter: int | None = None,
    tol: float | None = None,
    solver: str = "auto",
    differentiable: bool = False,
) -> Restoration:
    """Minimise loss(operator(x) − y) + lam·regularizer(x) over a box.

    Args:
        y: a real or complex tensor or array. NaN marks a value that is missing.
        operator: a linear function of a tensor, or an object with `A` and `A_adjoint`, such as a deepinv physics.
            Without `A_adjoint`, autograd supplies the adjoint. Linearity and the adjoint are checked.
        lam: the regularizer's weight.
        x0: a start, which also gives the shape and type of x. Without it, those of `A_adjoint(y)`, or else of y.
        regularizer: "itv", "atv", "l1", "l2" or "roughness". A complex x takes "itv" and "l2".
        loss: "l2", "l1" or "poisson". Complex data take "l2".
        bounds: None, or (lb, ub), where either may be None. They make x real.
        spatial_dims: how many of the last axes of x are spatial, as for `TotalVariation`.
        max_iter, tol, differentiable: as for `deblur`. Gradients reach the operator's own tensors too.
        solver: "osga", "primal-dual", "psga", "psga2" or "osga-paper". "auto" takes the second to prove a `tol` for TV.

    Returns:
        As `deblur` does, with no PSF.

    Example:
        >>> reconstruct(torch.ones(4, 4), lambda x: x[::2, ::2], 0.1, x0=torch.zeros(8, 8)).image.shape
        torch.Size([8, 8])
    """
    check_choice("spatial_dims", str(spatial_dims), ("1", "2", "3"))
    check_choice("solver", solver, (*SOLVERS, "auto"))
    if is_auto(lam) or is_auto(bounds) or regularizer in ("auto", "learned"):
        raise InputError("reconstruct needs a stated model: a number for lam, bounds or None, and a convex regularizer")
    tol = USUAL_TOL if differentiable and max_iter is None and tol is None else tol
    limits = (0, None) if bounds is None and (loss == "poisson" or regularizer == "roughness") else detached(bounds)
    request = Request(
        psf=no_blur(2),
        lam=detached(lam),
        loss=loss,
        regularizer=regularizer,
        bounds=limits,
        max_iter=max_iter,
        tol=tol,
        differentiable=differentiable,
    )
    data = _as_tensor(y, "y")
    with torch.no_grad():
        start = _start(data, operator, x0, is_real=limits is not None)
        _check_model(request, start, data)
        own = CallersOperator(operator, start, data.detach(), min(spatial_dims, start.ndim))
        own.check()
        problem = _problem(own, start, data.detach(), request, min(spatial_dims, start.ndim))
        task = Task(regularizer_type(regularizer), regularizer, loss, None, tol is not None, differentiable)
        solver = choose_solver(solver, task)
        run = solve(solver_type(solver)(problem), max_iter, tol, stage="restoring")
        run.prove(thorough=math.isinf(problem.box.upper - problem.box.lower))
    best, is_own_tracked = run.solver.best, torch.is_grad_enabled() and own.predict(run.solver.best).requires_grad
    if is_own_tracked or needs_gradients(data, lam, bounds):
        if differentiable:
            predict = (
                own.predict if is_own_tracked else lambda x: Linear.apply(x, problem.predict, problem.back_project)
            )
            ends = (None, None) if bounds is None else (bounds[0], bounds[1])
            tied = with_gradients(run.solver, Ingredients(predict, as_real(data).to(best.dtype), lam, ends))
            best = best + (tied - tied.detach())
        else:
            warn_of_cut_graph()
    image = own.outward(best)
    return Restoration(
        image=image if isinstance(y, Tensor) or image.requires_grad else image.cpu().numpy(),
        objective=run.solver.best_value,
        lower_bound=run.proven,
        lam=problem.regularizer.lam,
        bounds=request.known_bounds or (-math.inf, math.inf),
        motion=None,
        n_iter=run.solver.n_iter,
        status=run.status,
        solver=solver,
        backend=problem.backend.name,
        history=run.history,
        noise="poisson" if loss == "poisson" else "gaussian",
        regularizer=regularizer,
    )


def _as_tensor(values: Any, name: str) -> Tensor:
    """In floating point, at its own scale."""
    try:
        values = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a tensor or an array of numbers") from None
    if not values.numel() or not values.ndim:
        raise InputError(f"{name} has shape {tuple(values.shape)}, and needs at least one axis and one value")
    return values if values.is_complex() else values.to(working_dtype(values.dtype))


def _start(y: Tensor, operator: Any, x0: Any, is_real: bool) -> Tensor:
    if x0 is not None:
        start = _as_tensor(x0, "x0").detach().to(y.device)
        if not start.isfinite().all():
            raise InputError("x0 contains NaN or infinite values")
        return start
    try:
        like = operator.A_adjoint(y.nan_to_num()) if hasattr(operator, "A_adjoint") else y
    except (RuntimeError, IndexError) as error:
        raise InputError(f"the operator's adjoint fails on a y of shape {tuple(y.shape)} ({error})") from error
    return torch.zeros_like(like.real if is_real else like)


def _check_model(request: Request, start: Tensor, y: Tensor) -> None:
    if start.is_complex() and (request.bounds is not None or not regularizer_type(request.regularizer).takes_complex):
        raise InputError("a complex x takes no bounds, and only the itv and l2 regularizers; or pass a real x0")
    if y.is_complex() and request.loss != "l2":
        raise InputError("complex data take only the l2 loss")
    if request.counts_photons and (y < 0).any():
        raise InputError("the poisson loss needs photon counts, but y has negative values")
    if regularizer_type(request.regularizer).needs_light and request.known_bounds[0] < 0:  # type: ignore[index]
        raise InputError(f"the {request.regularizer} regularizer needs a lower bound of at least 0")


def _problem(operator: CallersOperator, start: Tensor, y: Tensor, request: Request, rank: int) -> Problem:
    x, backend = operator.inward(start).clone(), select_backend("auto", start.real)
    observed = as_real(y).to(x.dtype).nan_to_num(math.nan, math.nan, math.nan).contiguous()
    box = rounded_box(*request.known_bounds, x.dtype) if request.known_bounds else Box(-math.inf, math.inf)
    loss, kind = LossKind[LOSSES[str(request.loss)].kernel], regularizer_type(request.regularizer)
    problem = Problem(operator, observed, loss, kind(0.0, (1.0,) * rank, backend.image, x), box, x, backend)
    # The solvers size their steps by the image's range, which only a rough solution shows.
    rough = box.clip_(_least_squares(problem))
    regularizer = kind(float(request.lam), (1.0,) * rank, backend.image, rough)
    problem = replace(problem, regularizer=regularizer, scale=value_range(rough))
    return replace(problem, start=min(box.clip_(x), rough, key=problem.value))


def _least_squares(problem: Problem) -> Tensor:
    """A few conjugate gradients from the start."""
    x, is_seen = problem.start.clone(), ~problem.observed.isnan()
    misfit = (problem.observed - (problem.predict(x) if x.any() else 0)).nan_to_num_()
    direction, last, floor = torch.zeros_like(x), math.inf, 0.0
    for _ in range(_START_STEPS):
        slope = problem.back_project(misfit)
        size = slope.square().sum().item()
        direction = slope.add_(direction, alpha=size / last)
        change = problem.predict(direction).mul_(is_seen)
        floor = floor or 1e-10 * size  # Below it, only rounding is left.
        if not (size > floor and (bend := change.square().sum().item()) > 0):
            break
        x.add_(direction, alpha=size / bend)
        misfit.sub_(change, alpha=size / bend)
        last = size
    return x
