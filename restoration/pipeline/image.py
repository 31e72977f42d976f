"""Restoring one image by its plan: the steps, the problem, the solve, and the steps back."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from osga_torch import Status
from osga_torch.box import has_float64
from restoration.arrays.missing import any_missing
from restoration.arrays.noise import estimate_sigma
from restoration.choose.plan import Plan, rounded_box
from restoration.choose.report import reported
from restoration.errors import warn
from restoration.kernels import select_backend
from restoration.model.problem import Problem, blur_problem
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import obstacle, solver_type
from restoration.solvers.loop import Run, solve

Callback = Callable[[Restoration], bool | None]
_TRY_ADMM = 'The gap is not yet within tol; solver="admm" proves small gaps much sooner.'
_LEAST_SHORTFALL = 0.02  # Of white.


@torch.no_grad()
def restore_image(observed: Tensor, request: Request, plan: Plan, callback: Callback | None = None) -> Restoration:
    """`observed` is (channels, depth, height, width), with NaN where a pixel is missing."""
    used = reported([plan], request, is_batch=False)
    if plan.rivals == () and not any_missing(observed):
        backend = select_backend(request.backend, observed).name
        nothing: dict[str, Any] = {"objective": math.nan, "lower_bound": -math.inf, "n_iter": 0, "history": [math.nan]}
        return Restoration(
            image=observed.clamp(*plan.bounds), status=Status.SETTLED, backend=backend, **nothing, **used
        )
    passage, model = plan.passage(observed, request), plan.model(request, observed)
    values, hints = passage.values, plan.hints
    needs_float64 = request.needs_float64 and has_float64(values.device)
    problem = blur_problem(values.double() if needs_float64 else values, model, plan.method.lam, hints.start)
    problem.keep_start |= hints.stop_at is not None
    problem.wants_head_start = request.runs_until_settled
    admm_would_help = bool(request.tol) and plan.method.solver != "admm" and obstacle("admm", model) is None

    def result(run: Run) -> Restoration:
        solver = run.solver
        picture = problem.picture(solver.best).to(observed.dtype, copy=True)
        return Restoration(
            image=rounded_box(*plan.bounds, picture.dtype).clip_(passage.back(picture, problem)),
            objective=solver.best_value,
            lower_bound=min(run.proven, solver.best_value),
            n_iter=solver.n_iter,
            status=run.status,
            backend=problem.backend.name,
            history=run.history[:],
            advice=_TRY_ADMM if admm_would_help and run.status in (Status.MAX_ITER, Status.STALLED) else "",
            **used,
        )

    watch = None if callback is None else lambda run: callback(result(run))
    solver = solver_type(plan.method.solver)(problem)
    run = solve(solver, hints.stop_at or request.max_iter, request.tol, watch, stage="restoring")
    if hints.stop_at and run.status == Status.MAX_ITER:
        run.status = Status.SETTLED
    run.prove(thorough=math.isinf(model.box.upper - model.box.lower))
    if hints.watches_peaks and _cuts_peaks(problem, solver.best):
        warn(
            "the sharp image's peaks pass the top of the range, so they are cut off and grow wide; to keep them, "
            "pass --dtype float32 (in Python, bounds=(0, None)), or use restore"
        )
    return result(run)


def _cuts_peaks(problem: Problem, x: Tensor) -> bool:
    """Whether the picture stays darker than the data where it rests on the upper bound."""
    picture = problem.picture(x)
    if picture.max() < problem.box.upper - _LEAST_SHORTFALL:
        return False
    at_top = (picture >= problem.box.upper - _LEAST_SHORTFALL) & (problem.observed < problem.box.upper)
    shortfall = (problem.observed[at_top] - problem.predict(x)[at_top]).mean().item()
    return shortfall > _LEAST_SHORTFALL and shortfall > estimate_sigma(problem.observed)
