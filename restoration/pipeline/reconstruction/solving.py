"""Builds and solves one problem of `reconstruct`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from osga_torch.box import has_float64, make_box
from osga_torch.modes import CallerModes
from restoration.errors import InputError
from restoration.kernels import select_backend
from restoration.kernels.interface import LossKind
from restoration.model.callers import CallersOperator, LinearMap
from restoration.model.losses import LOSSES
from restoration.model.problem import Problem, value_range
from restoration.model.regularizers.base import Regularizer
from restoration.model.regularizers.callers import CallersRegularizer
from restoration.model.unknowns import Unknowns
from restoration.options import is_auto
from restoration.pipeline.reconstruction.measurements import Measurements
from restoration.request import Request
from restoration.result import Restoration
from restoration.solvers import solver_type
from restoration.solvers.cross_validation import cross_validated_lam
from restoration.solvers.least_squares import fit_data
from restoration.solvers.loop import Run, solve

_START_STEPS = 4  # Conjugate-gradient iterations for the rough solution that shows the image's range.
_INEXACT = "No lower bound is claimed, because the operator's adjoint is not exact to rounding."


class Settings(NamedTuple):
    """What all problems of a batch share."""

    request: Request  # It holds the loss, the bounds, the solver's name and its limits.
    regularizer: Any  # A name, or the caller's own object.
    regularizer_type: type[Regularizer]
    rank: int
    channel_axis: int | None
    modes: CallerModes

    @property
    def bounds(self) -> tuple[float, float]:
        """The lower and the upper bound, which may be infinite."""
        return self.request.known_bounds or (-math.inf, math.inf)


class Inputs(NamedTuple):
    """One problem as the caller stated it."""

    data: Measurements
    linear: LinearMap
    start: Tensor
    lam: Any  # "auto", a number, a tensor with one value, or a map shaped as `start`.


class Prepared(NamedTuple):
    """One problem as the solvers take it, with what leads back to the caller's shapes."""

    problem: Problem
    operator: CallersOperator
    unknowns: Unknowns


def is_map(lam: Any) -> bool:
    """Return whether λ has a value for each unknown."""
    return isinstance(lam, Tensor) and lam.numel() > 1


def lam_image(lam: Tensor, unknowns: Unknowns, regularizer: type[Regularizer]) -> Tensor:
    """Return a map of λ as the regularizer takes it: with one channel if its norm couples the channels."""
    image = unknowns.map_inward(lam)
    if not regularizer.couples_channels:
        return image
    if (image != image[:1]).any():
        raise InputError("this regularizer takes one norm over all channels, so they must share one map of lam")
    return image.mean(0, keepdim=True)


@torch.no_grad()
def prepare(inputs: Inputs, settings: Settings) -> Prepared:
    """Check the operator, and return the problem with its start and its λ."""
    request, kind = settings.request, settings.regularizer_type
    operator, unknowns, x = _checked_operator(inputs, settings)
    observed, weights, background = inputs.data.rows(x.dtype)
    if weights is not None:  # A measurement with no weight counts as missing.
        observed, weights = observed.masked_fill(weights == 0, math.nan), weights.where(weights > 0, weights.max())
    if observed.isnan().all():
        raise InputError("every value of y is NaN, infinite or without weight, so there is nothing to fit")
    backend, box = select_backend("auto", x), make_box(*settings.bounds, x.new_empty(()))
    extra = (settings.regularizer, unknowns, settings.modes) if issubclass(kind, CallersRegularizer) else ()

    def regularizer(like: Tensor) -> Regularizer:
        return kind(1.0, (1.0,) * settings.rank, backend.image, like, *extra)

    loss = LossKind[LOSSES[str(request.loss)].kernel]
    problem = Problem(operator, observed, loss, regularizer(x), box, box.clip_(x), backend)
    problem = replace(problem, weights=weights, background=background, has_exact_adjoint=operator.is_exact)
    # The solvers size their steps by the image's range, which only a rough solution shows.
    free = fit_data(problem, x, _START_STEPS)
    rough = box.clip_(free.clone())
    scale = value_range(rough if rough.any() else free)
    gain = value_range(observed[~observed.isnan()]) / scale
    problem = replace(problem, regularizer=regularizer(rough), start=rough, scale=scale, gain=gain)
    if is_auto(inputs.lam):
        lam = 1.0 if request.regularizer == "learned" else cross_validated_lam(problem, solver_type(request.solver))
        problem = problem.with_lam(lam)
    else:
        problem = problem.with_lam(lam_image(inputs.lam, unknowns, kind) if is_map(inputs.lam) else float(inputs.lam))
    if kind.has_objective and problem.value(x) <= problem.value(rough):
        problem = replace(problem, start=x)
    return Prepared(problem, operator, unknowns)


def _checked_operator(inputs: Inputs, settings: Settings) -> tuple[CallersOperator, Unknowns, Tensor]:
    """Return the operator, the layout of x and the start. They use float64 if a proof needs it and A allows it."""

    def build(start: Tensor, measured: list[Tensor]) -> tuple[CallersOperator, Unknowns, Tensor]:
        unknowns = Unknowns(start, settings.rank, settings.channel_axis)
        x = unknowns.inward(start).clone()
        return CallersOperator(inputs.linear, unknowns, x, measured), unknowns, x

    def widened(values: Tensor) -> Tensor:
        return values.to(torch.promote_types(values.dtype, torch.float64))

    request, start, measured = settings.request, inputs.start, inputs.data.parts
    as_given = build(start, measured)
    may_widen = (
        isinstance(settings.regularizer, str) and has_float64(start.device) and as_given[2].dtype != torch.float64
    )
    # In float32, the Poisson loss of many photons rounds away the gap that the stopping rule looks for.
    needs_float64 = request.needs_float64 or (request.counts_photons and request.runs_until_settled)
    if not (needs_float64 and may_widen):
        return as_given
    try:
        wide = build(widened(start), [*map(widened, measured)])
    except (InputError, RuntimeError):  # The operator takes only its own precision.
        return as_given
    return wide if wide[0].is_exact else as_given


def run_solver(
    inputs: Inputs, prepared: Prepared, settings: Settings, callback: Callable[[Restoration], Any] | None
) -> tuple[Restoration, Run]:
    """Solve the problem. The result's image is a tensor shaped as the start."""
    request, problem = settings.request, prepared.problem
    box = make_box(*settings.bounds, inputs.start.real.new_empty(()))

    def result(run: Run) -> Restoration:
        image = prepared.unknowns.outward(run.solver.best).to(inputs.start.dtype, copy=True)
        return Restoration(
            image=image if image.is_complex() else box.clip_(image),
            objective=run.solver.best_value,
            lower_bound=min(run.proven, run.solver.best_value),
            lam=inputs.lam.detach() if is_map(inputs.lam) else problem.regularizer.lam,
            bounds=settings.bounds,
            motion=None,
            n_iter=run.solver.n_iter,
            status=run.status,
            solver=request.solver,
            backend=problem.backend.name,
            history=run.history[:],
            advice="" if problem.has_exact_adjoint else _INEXACT,
            noise="poisson" if request.loss == "poisson" else "gaussian",
            regularizer=settings.regularizer,
        )

    with torch.no_grad():
        watch = None if callback is None else lambda run: callback(result(run))
        solver = solver_type(request.solver)(problem)
        run = solve(solver, request.max_iter, request.tol, watch, "restoring", request.differentiable)
        run.prove(thorough=True)
        return result(run), run
