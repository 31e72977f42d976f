"""Restoring one image: choose what was left open, build the problem, and solve it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch import Status
from osga_torch.box import Box, make_box
from restoration.choose.box import choose_box
from restoration.choose.noise import find_impulses
from restoration.choose.weight import HoldOut
from restoration.errors import InputError, warn
from restoration.kernels import select_backend
from restoration.model.problem import Model, blur_problem
from restoration.psf.kernel import Psf, make_psf, motion, no_blur
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import SOLVERS, Run, check_solver, solve

Callback = Callable[[Restoration], bool | None]


def leave_out_impulses(observed: Tensor, request: Request) -> Tensor:
    if request.drops_impulses:
        kept = observed.masked_fill(find_impulses(observed), math.nan)
        return observed if kept.isnan().all() else kept
    return observed


def data_box(observed: Tensor, request: Request) -> Box:
    box = choose_box(observed)
    return Box(0.0, box.upper) if request.loss_name == "poisson" else box


def motion_psf(found: tuple[float, float] | None) -> Psf:
    return no_blur(2) if found is None else make_psf(motion(*found))


def find_motion(observed: Tensor) -> tuple[Psf, tuple[float, float] | None]:
    from restoration.choose.motion import estimate_motion  # SciPy is slow to import.

    found = estimate_motion(observed)
    if found is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
    return motion_psf(found), found


class _Plan(NamedTuple):
    lam: float
    start: Tensor | None = None
    stop_at: int | None = None


def _plan(observed: Tensor, model: Model, request: Request) -> _Plan:
    if not request.finds_lam:
        return _Plan(float(request.lam))
    hold_out = HoldOut(observed, model)
    lam, start = hold_out.choose_weight()
    if request.max_iter is not None or request.tol is not None:
        return _Plan(lam)  # A given budget asks for that solver's own iterations, from the usual start.
    if request.drops_impulses and request.solver == "osga" and (stop_at := hold_out.choose_iterations(lam)):
        return _Plan(lam, None, stop_at)
    return _Plan(lam, start)


@torch.no_grad()
def restore(observed: Tensor, request: Request, callback: Callback | None = None) -> Restoration:
    """`observed` is (channels, depth, height, width), with NaN where a pixel is missing."""
    select_backend(request.backend, observed.device)
    if request.loss_name == "poisson" and (observed < 0).any():
        raise InputError("the poisson loss needs photon counts, but the image has negative values")
    output_dtype, observed = observed.dtype, leave_out_impulses(observed, request)
    chosen = request.box or data_box(observed, request)
    box = make_box(*chosen, observed)
    psf, found = find_motion(observed) if request.psf is None else (request.psf, None)
    model = Model(psf, request.boundary, request.loss_name, request.regularizer, box, request.weights, request.backend)
    check_solver(request.solver, model)
    plan = _plan(observed, model, request)
    problem = blur_problem(observed.double() if request.needs_float64 else observed, model, plan.lam, plan.start)
    problem.keep_start |= plan.stop_at is not None

    def result(run: Run) -> Restoration:
        solver = run.solver
        short = request.tol and run.status in (Status.MAX_ITER, Status.STALLED) and request.solver != "admm"
        advice = 'The gap is not yet within tol; solver="admm" proves small gaps much sooner.'
        return Restoration(
            problem.picture(solver.best).to(output_dtype, copy=True),
            solver.best_value,
            min(run.proven, solver.best_value),
            plan.lam,
            (float(chosen.lower), float(chosen.upper)),
            found,
            solver.n_iter,
            run.status,
            request.solver,
            problem.backend.name,
            run.history[:],
            advice if short and SOLVERS["admm"].obstacle(model) is None else "",
        )

    watch = None if callback is None else lambda run: callback(result(run))
    run = solve(SOLVERS[request.solver](problem), plan.stop_at or request.max_iter, request.tol, watch)
    if plan.stop_at and run.status == Status.MAX_ITER:
        run.status = Status.SETTLED
    run.prove(thorough=math.isinf(box.upper - box.lower))
    return result(run)
