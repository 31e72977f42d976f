"""Checks whether a plan explains the light streaks of a night scene.

An exact PSF does, but one that was estimated from a real shake seldom does.
"""

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import ANALYSIS_PIXELS, Window, informative_window
from restoration.arrays.noise import quantiles
from restoration.arrays.soft_masks import grown
from restoration.blind.budget import CROP_STEP, PROBE_SIDE
from restoration.blind.constants import BRIGHT, MAX_ITERATIONS, NIGHT
from restoration.blind.evidence.grey import CLIPPED_MARGIN
from restoration.blind.evidence.noise import SIGNIFICANT
from restoration.choose.plan import Plan
from restoration.choose.problems import build_model
from restoration.choose.shared.weight import for_small_test
from restoration.model.problem import blur_problem
from restoration.options import is_auto
from restoration.request import Request
from restoration.solvers.light_start import light_start
from restoration.steps.glare import Glare
from restoration.steps.streaks import Streaks

_MAX_MISFIT = 0.035  # Fraction of white, at the 99th percentile. Photos by day have stayed below it.


def _busiest_window(screened: Tensor) -> Window:
    """Return the window with the most thin, bright marks."""
    planes, rows, columns = informative_window(screened, (1, 1, 1), 4 * ANALYSIS_PIXELS)
    part = screened[:, planes, rows, columns]
    bright = (part > BRIGHT).any(0).to(part.dtype)
    rims = bright * grown(1 - bright, CLIPPED_MARGIN)
    sides = [min(PROBE_SIDE, size) for size in rims.shape[1:]]
    bands = functional.avg_pool2d(rims, (1, sides[1]), (1, CROP_STEP))
    counts = functional.avg_pool2d(bands, (sides[0], 1), (CROP_STEP, 1))[0]
    top, left = (CROP_STEP * int(index) for index in np.unravel_index(int(counts.argmax()), counts.shape))
    top, left = top + rows.start, left + columns.start
    return planes, slice(top, top + sides[0]), slice(left, left + sides[1])


def _has_own_transfer(plan: Plan, request: Request) -> bool:
    """Return whether the plan has a transfer function that was not estimated along with the PSF."""
    return plan.sensor.gamma is not None and not (request.finds_psf and is_auto(request.gamma))


def with_highlight_steps(plan: Plan, request: Request) -> Plan:
    """Return the plan with steps that leave highlights and streaks out of the solve, and restore them separately."""
    if Streaks() in plan.steps or _has_own_transfer(plan, request):
        return plan
    return plan.with_step(Glare()).with_step(Streaks()).with_sensor(gamma=None)


def with_highlights_checked(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return a plan for the learned prior, with the highlight steps if a quick solve leaves streaks unexplained.

    The misfit of the other pixels then counts as noise.
    """
    if (
        plan.sensor.white is None
        or plan.sensor.noise != "gaussian"
        or plan.sensor.offset
        or _has_own_transfer(plan, request)
        or plan.psf.varies
    ):
        return plan
    if min(screened.shape[2:]) < CROP_STEP or quantiles(screened, 0.5)[0] > NIGHT:
        return plan
    window = _busiest_window(screened)
    crop = screened[:, *window].contiguous()
    model = build_model(plan.within(window, screened.shape[1:]), for_small_test(request, screened), screened)
    predicted = blur_problem(crop, model, 1.0).predict(light_start(crop, model, MAX_ITERATIONS))
    predicted = predicted if model.curve is None else model.curve.to_stored(predicted)
    usual, rare = quantiles((predicted.clamp(max=1) - crop).abs(), 0.9, 0.99)
    if rare < max(_MAX_MISFIT, SIGNIFICANT * plan.method.sigma):
        return plan
    plan = with_highlight_steps(plan, request).with_method(sigma=max(plan.method.sigma, usual))
    return plan.saying("The PSF does not quite explain the light streaks, so the highlights were restored separately.")
