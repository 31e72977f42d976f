"""Restoring one image by its plan: the steps, the problem, the solve, and the steps back."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from osga_torch import Status
from restoration.arrays.missing import any_missing
from restoration.arrays.noise import estimate_sigma
from restoration.choose.photo.judging import blended, judged_as_rival
from restoration.choose.plan import Plan, rounded_box
from restoration.choose.report import reported
from restoration.errors import warn
from restoration.kernels import select_backend
from restoration.learned.judge import Verdict
from restoration.model.problem import Problem
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import obstacle, solver_type
from restoration.solvers.loop import Run, solve
from restoration.steps.base import Passage

Callback = Callable[[Restoration], bool | None]
_TRY_ADMM = 'The gap is not yet within tol; solver="admm" proves small gaps much sooner.'
_LEAST_SHORTFALL = 0.02  # Of white.


@torch.no_grad()
def restore_image(observed: Tensor, request: Request, plan: Plan, callback: Callback | None = None) -> Restoration:
    """`observed` is (channels, depth, height, width), with NaN where a pixel is missing."""
    if plan.rivals:
        return _blend_of_rivals(observed, request, plan, callback)
    if plan.rivals == () and not any_missing(observed):
        return as_it_was(observed, request, plan)
    return _solved(observed, request, plan, callback)


def _without_objective(image: Tensor, request: Request, plan: Plan, n_iter: int, **more: Any) -> Restoration:
    return Restoration(
        image=rounded_box(*plan.bounds, image.dtype).clip_(image),
        objective=math.nan,
        lower_bound=-math.inf,
        n_iter=n_iter,
        history=[math.nan] * (n_iter + 1),
        status=Status.SETTLED,
        backend=select_backend(request.backend, image).name,
        **reported([plan], request, is_batch=False) | more,
    )


def _even_confidence(observed: Tensor, plan: Plan, level: float) -> Tensor | None:
    return None if plan.trust is None else observed.new_full(observed.shape[2:], level * plan.trust)


def as_it_was(observed: Tensor, request: Request, plan: Plan) -> Restoration:
    image = observed.clone()
    result = _without_objective(image, request, plan, 0, confidence=_even_confidence(observed, plan, 0))
    # Only bounds that were asked for may change it.
    return (
        replace(result, changed=not image.equal(observed))
        if request.box
        else replace(result, image=observed, changed=False)
    )


def _blend_of_rivals(observed: Tensor, request: Request, plan: Plan, callback: Callback | None) -> Restoration:
    """A callback follows the first rival's solve, before the judge has seen it."""
    assert plan.rivals
    passage, solves = Passage(plan.steps, observed, plan.model(request, observed)), []
    verdicts: list[Verdict] = []

    def watch(result: Restoration) -> bool | None:
        assert callback is not None
        return callback(replace(result, image=passage.back(result.image, None), confidence=None))

    for rival in plan.rivals:
        is_watched = callback is not None and not verdicts
        if (verdict := rival.hints.verdict) is None or is_watched:
            solves.append(_solved(passage.values, request, rival, watch if is_watched else None))
            white, pixels = plan.method.contrast, passage.values[0].numel()
            verdict = judged_as_rival(passage.values, solves[-1].image, rival, white, request.backend, pixels)
            solves[-1] = replace(solves[-1], image=None, confidence=None)
        verdicts.append(verdict)
    picture, trust = blended(passage.values, verdicts)
    confidence = functional.interpolate(trust, observed.shape[2:], mode="bilinear")[0, 0]
    n_iter = solves[0].n_iter if solves else plan.rivals[0].hints.n_iter
    result = _without_objective(passage.back(picture, None), request, plan, n_iter, confidence=confidence)
    return replace(result, status=solves[0].status) if solves else result


def _solved(observed: Tensor, request: Request, plan: Plan, callback: Callback | None) -> Restoration:
    return solve_plan(observed, request, plan, callback)[0]


def solve_plan(observed: Tensor, request: Request, plan: Plan, callback: Callback | None) -> tuple[Restoration, Run]:
    passage, hints, used = plan.passage(observed, request), plan.hints, reported([plan], request, is_batch=False)
    problem, model = plan.problem(passage, request), plan.model(request, observed)
    admm_would_help = bool(request.tol) and plan.method.solver != "admm" and obstacle("admm", model) is None

    def result(run: Run) -> Restoration:
        solver = run.solver
        return Restoration(
            image=plan.picture(solver.best, passage, problem),
            confidence=_even_confidence(observed, plan, 1),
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
    return result(run), run


def _cuts_peaks(problem: Problem, x: Tensor) -> bool:
    """Whether the picture stays darker than the data where it rests on the upper bound."""
    picture = problem.picture(x)
    if picture.max() < problem.box.upper - _LEAST_SHORTFALL:
        return False
    at_top = (picture >= problem.box.upper - _LEAST_SHORTFALL) & (problem.observed < problem.box.upper)
    shortfall = (problem.observed[at_top] - problem.predict(x)[at_top]).mean().item()
    return shortfall > _LEAST_SHORTFALL and shortfall > estimate_sigma(problem.observed)
