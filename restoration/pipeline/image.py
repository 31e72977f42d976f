"""Restoring one image whose choices are settled: build the problem, and solve it."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from osga_torch import Status
from restoration.choose.choices import Choices, reported
from restoration.choose.impulses import without_impulses
from restoration.model.problem import blur_problem
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import obstacle, solver_type
from restoration.solvers.loop import Run, solve

Callback = Callable[[Restoration], bool | None]

_TRY_ADMM = 'The gap is not yet within tol; solver="admm" proves small gaps much sooner.'


@torch.no_grad()
def restore_image(
    observed: Tensor, request: Request, choices: Choices, callback: Callback | None = None
) -> Restoration:
    """`observed` is (channels, depth, height, width), with NaN where a pixel is missing."""
    output_dtype, model = observed.dtype, choices.model(request, observed)
    if request.drops_impulses:
        observed = without_impulses(observed)
    problem = blur_problem(observed.double() if request.needs_float64 else observed, model, choices.lam, choices.start)
    problem.keep_start |= choices.stop_at is not None
    admm_would_help = bool(request.tol) and choices.solver != "admm" and obstacle("admm", model) is None

    def result(run: Run) -> Restoration:
        solver = run.solver
        return Restoration(
            image=problem.picture(solver.best).to(output_dtype, copy=True),
            objective=solver.best_value,
            lower_bound=min(run.proven, solver.best_value),
            n_iter=solver.n_iter,
            status=run.status,
            backend=problem.backend.name,
            history=run.history[:],
            advice=_TRY_ADMM if admm_would_help and run.status in (Status.MAX_ITER, Status.STALLED) else "",
            **reported([choices], request, is_batch=False),
        )

    watch = None if callback is None else lambda run: callback(result(run))
    solver = solver_type(choices.solver)(problem)
    run = solve(solver, choices.stop_at or request.max_iter, request.tol, watch, stage="restoring")
    if choices.stop_at and run.status == Status.MAX_ITER:
        run.status = Status.SETTLED
    run.prove(thorough=math.isinf(model.box.upper - model.box.lower))
    return result(run)
