"""Turns a `Plan` into what a solver needs, and a solver's solution back into an image.

Images are (channels, depth, height, width) tensors, with NaN where a pixel is missing.
"""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from osga_torch.box import Box, has_float64, make_box
from restoration.choose.plan import Plan
from restoration.choose.sensor import DataTerm
from restoration.model.clipping import Clipping
from restoration.model.losses import LOSSES
from restoration.model.problem import Model, Problem, Solution, blur_problem
from restoration.model.regularizers import regularizer_type
from restoration.request import Request
from restoration.steps.base import AppliedSteps
from restoration.steps.light import Clipped

_ROUNDING_NOISE = 1 / 255 / 12**0.5  # Of 8-bit values. A fainter grain needs no prior of its own.


def apply_steps(plan: Plan, observed: Tensor, request: Request) -> AppliedSteps:
    """Apply the plan's own steps to the image, and then those that its sensor calls for."""
    steps = [*plan.steps, *_data_term(plan, request).steps]
    return AppliedSteps(steps, observed, build_model(plan, request, observed))


def screened_values(plan: Plan, observed: Tensor, request: Request) -> Tensor:
    """Return the image after the plan's own steps: encoded values, with NaN where a pixel says nothing of the scene."""
    return AppliedSteps(plan.steps, observed, build_model(plan, request, observed)).values


def model_values(plan: Plan, screened: Tensor, request: Request) -> Tensor:
    """Return the values that the model is to fit, given the result of `screened_values`."""
    return apply_steps(replace(plan, steps=()), screened, request).values


def build_model(plan: Plan, request: Request, like: Tensor) -> Model:
    """Return the plan's forward model and constraints, for images of the same dtype as `like`."""
    term, method = _data_term(plan, request), plan.method

    def converted(*levels: float) -> list[float]:
        values = torch.tensor(levels, dtype=torch.float64, device="cpu")
        return functools.reduce(lambda so_far, step: step.converted(so_far), term.steps, values).tolist()

    lower, upper = converted(max([plan.bounds[0], *(step.floor for step in plan.steps)]), plan.bounds[1])
    if LOSSES[term.loss].counts_photons or regularizer_type(method.regularizer).needs_light:
        lower = max(lower, 0.0)
    # Where pixels are clipped, the scene may be brighter by any amount.
    upper = max(upper, lower) if plan.sensor.white is None else math.inf
    return Model(
        psf=plan.psf if plan.psf.varies else plan.psf.at_centre(),
        boundary=request.boundary,
        loss=term.loss,
        regularizer=method.regularizer,
        box=rounded_box(lower, upper, like.dtype),
        weights=request.weights,
        backend=request.backend,
        outside_credit=method.outside_credit,
        balances_haze=method.balances_haze,
        overshoot=method.overshoot,
        accuracy=method.accuracy,
        sigma=method.sigma,
        contrast=method.contrast,
        prior_version=method.prior_version,
        uses_camera_prior=_needs_camera_prior(plan),
        curve=term.curve,
        white=None if term.white is None else like.new_tensor(converted(term.white), device="cpu").item(),
    )


def _needs_camera_prior(plan: Plan) -> bool:
    """Return whether there is a camera's grain, which dominates the noise level or comes with a blur of linear values.

    The camera prior expects large errors, so otherwise it gives a softer result than the plain one.
    """
    sensor, method = plan.sensor, plan.method
    has_grain = sensor.grain > _ROUNDING_NOISE * method.contrast
    return has_grain and (sensor.gamma is not None or sensor.grain > method.sigma / 2)


def build_problem(plan: Plan, steps: AppliedSteps, request: Request) -> Problem:
    """Return the problem for the image that `apply_steps` gave."""
    values = steps.values
    needs_float64 = request.needs_float64 and has_float64(values.device)
    model = build_model(plan, request, values)
    problem = blur_problem(values.double() if needs_float64 else values, model, plan.method.lam)
    if plan.sensor.gain and plan.method.solver == "multiplicative":
        problem = replace(problem, clipping=_clipping(plan, steps, request, problem.observed))
    return replace(problem, keep_start=plan.hints.stop_at is not None, wants_head_start=request.runs_until_settled)


def _clipping(plan: Plan, steps: AppliedSteps, request: Request, values: Tensor) -> Clipping:
    """Return the pixels that are missing from the model's values only because they are clipped, with their limits."""
    unclipped = replace(plan, steps=tuple(step for step in plan.steps if not isinstance(step, Clipped)))
    limits = apply_steps(unclipped.with_sensor(white=None), steps.observed, request).values
    return Clipping.of(limits.to(values.dtype).where(values.isnan(), math.nan), plan.sensor.gain)


def finished_image(plan: Plan, x: Tensor, steps: AppliedSteps, problem: Problem) -> Tensor:
    """Return the image for a solution x of the problem, with the steps undone and within the plan's bounds."""
    picture = steps.back(problem.picture(x).to(steps.values.dtype, copy=True), Solution(problem, x))
    return rounded_box(*plan.bounds, picture.dtype).clip_(picture)


@functools.lru_cache(maxsize=16)
def rounded_box(lower: float, upper: float, dtype: torch.dtype) -> Box:
    """Return the box with bounds that `dtype` can hold. It is cached, since it costs as much as a small iteration."""
    return make_box(lower, upper, torch.empty((), dtype=dtype, device="cpu"))


def _data_term(plan: Plan, request: Request) -> DataTerm:
    if plan.is_learned:
        return plan.sensor.for_network(request.loss, plan.method.contrast)
    return plan.sensor.for_objective(request.loss)
