"""Restoring one image whose choices are settled: build the problem, and solve it."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from osga_torch import Status
from osga_torch.box import has_float64
from restoration.arrays.missing import any_missing
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.plan import Choices, reported
from restoration.errors import warn
from restoration.kernels import select_backend
from restoration.model.problem import Problem, blur_problem
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import obstacle, solver_type
from restoration.solvers.loop import Run, solve
from restoration.steps.streaks import without_streaks

Callback = Callable[[Restoration], bool | None]
_TRY_ADMM = 'The gap is not yet within tol; solver="admm" proves small gaps much sooner.'
_LEAST_SHORTFALL = 0.02  # Of white.
_WELL_SEEN = 0.1  # A voxel is, if this share of its light reaches pixels that are known.


@torch.no_grad()
def restore_image(
    observed: Tensor, request: Request, choices: Choices, callback: Callback | None = None
) -> Restoration:
    """`observed` is (channels, depth, height, width), with NaN where a pixel is missing."""
    used = reported([choices], request, is_batch=False)
    if choices.leaves_as_is and not any_missing(observed):
        backend = select_backend(request.backend, observed).name
        nothing: dict[str, Any] = {"objective": math.nan, "lower_bound": -math.inf, "n_iter": 0, "history": [math.nan]}
        return Restoration(
            image=observed.clamp(*choices.bounds), status=Status.SETTLED, backend=backend, **nothing, **used
        )
    values = choices.for_model(choices.screened(observed, request), request)
    model = choices.model(request, observed)
    values, lamps = without_streaks(values, model) if choices.drops_streaks else (values, None)
    needs_float64 = request.needs_float64 and has_float64(values.device)
    problem = blur_problem(values.double() if needs_float64 else values, model, choices.lam, choices.start)
    problem.keep_start |= choices.stop_at is not None
    problem.wants_head_start = request.runs_until_settled
    admm_would_help = bool(request.tol) and choices.solver != "admm" and obstacle("admm", model) is None

    def result(run: Run) -> Restoration:
        solver = run.solver
        picture = problem.picture(solver.best).to(observed.dtype, copy=True)
        if choices.drops_defects and model.psf.is_blur and any_missing(values):
            _fade_unseen(picture, problem)
        if lamps is not None:
            picture.lerp_(lamps.picture, lamps.share)
        return Restoration(
            image=choices.from_model(picture),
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
    solver = solver_type(choices.solver)(problem)
    run = solve(solver, choices.stop_at or request.max_iter, request.tol, watch, stage="restoring")
    if choices.stop_at and run.status == Status.MAX_ITER:
        run.status = Status.SETTLED
    run.prove(thorough=math.isinf(model.box.upper - model.box.lower))
    # A photo's highlights are meant to end at white.
    may_have_peaks = request.subject.is_measurement or (request.subject.is_measurement is None and len(observed) == 1)
    can_tell = model.psf.is_blur and choices.has_objective and request.runs_until_settled
    has_own_box = request.box is None and not request.seeks_best_picture
    if may_have_peaks and has_own_box and can_tell and _cuts_peaks(problem, solver.best):
        warn(
            "the sharp image's peaks pass the top of the range, so they are cut off and grow wide; to keep them, "
            "pass --dtype float32 (in Python, bounds=(0, None)), or use restore"
        )
    return result(run)


def _fade_unseen(picture: Tensor, problem: Problem) -> None:
    """To the background, in place. Deep in a gap, a regularizer would only smear what lies beside it."""
    seen = problem.picture(problem.back_project((~problem.observed.isnan()).to(problem.observed.dtype)))
    background = min(max(quantiles(problem.observed, 0.5)[0], float(problem.box.lower)), float(problem.box.upper))
    picture.sub_(background).mul_(seen.div_(_WELL_SEEN).clamp_(0, 1)).add_(background)


def _cuts_peaks(problem: Problem, x: Tensor) -> bool:
    """Whether the picture stays darker than the data where it rests on the upper bound."""
    picture = problem.picture(x)
    if picture.max() < problem.box.upper - _LEAST_SHORTFALL:
        return False
    at_top = (picture >= problem.box.upper - _LEAST_SHORTFALL) & (problem.observed < problem.box.upper)
    shortfall = (problem.observed[at_top] - problem.predict(x)[at_top]).mean().item()
    return shortfall > _LEAST_SHORTFALL and shortfall > estimate_sigma(problem.observed)
