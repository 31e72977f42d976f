"""Whether the model explains the streaks of a night scene's lamps. An exact PSF does; one from a real shake seldom."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import JUDGED_PIXELS, Window, telling_window
from restoration.arrays.noise import quantiles
from restoration.arrays.regions import grown
from restoration.choose.plan import Plan
from restoration.choose.shared.weight import for_small_test
from restoration.model.problem import blur_problem
from restoration.options import is_auto
from restoration.request import Request
from restoration.solvers.light_start import light_start
from restoration.steps.glare import Glare
from restoration.steps.streaks import Streaks

_BRIGHT, _RIM = 0.9, 2
_NIGHT = 0.5  # Half of its pixels are darker than this. In a brighter picture, what is clipped is paper or sky.
_CLEAR_OF_NOISE = 4.5  # In σ.
_SIDE, _STRIDE, _ITERATIONS = 192, 16, 48
_STANDS_OUT = 0.035  # The misfit, of white, that a hundredth of the pixels pass. Photos by day have stayed under it.


def _busiest_window(screened: Tensor) -> Window:
    """That with the most thin, bright things."""
    planes, rows, columns = telling_window(screened, (1, 1, 1), 4 * JUDGED_PIXELS)
    part = screened[:, planes, rows, columns]
    bright = (part > _BRIGHT).any(0).to(part.dtype)
    rims = bright * grown(1 - bright, _RIM)
    sides = [min(_SIDE, size) for size in rims.shape[1:]]
    counts = functional.avg_pool2d(rims, sides, _STRIDE)[0]
    top, left = (_STRIDE * int(index) for index in np.unravel_index(int(counts.argmax()), counts.shape))
    top, left = top + rows.start, left + columns.start
    return planes, slice(top, top + sides[0]), slice(left, left + sides[1])


def _is_stated(plan: Plan, request: Request) -> bool:
    """Whether it has a light curve that was not found along with the PSF."""
    return plan.sensor.gamma is not None and not (request.finds_psf and is_auto(request.gamma))


def with_lamps_apart(plan: Plan, request: Request) -> Plan:
    if Streaks() in plan.steps or _is_stated(plan, request):
        return plan
    return plan.with_step(Glare()).with_step(Streaks()).with_sensor(gamma=None)


def with_lamps_judged(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """For the learned prior. If the streaks are left out, the misfit of the rest counts as noise."""
    if (
        plan.sensor.white is None
        or plan.sensor.noise != "gaussian"
        or plan.sensor.offset
        or _is_stated(plan, request)
        or plan.psf.varies
    ):
        return plan
    if min(screened.shape[2:]) < _STRIDE or quantiles(screened, 0.5)[0] > _NIGHT:
        return plan
    window = _busiest_window(screened)
    crop = screened[:, *window].contiguous()
    model = plan.within(window, screened.shape[1:]).model(for_small_test(request, screened), screened)
    predicted = blur_problem(crop, model, 1.0).predict(light_start(crop, model, _ITERATIONS))
    predicted = predicted if model.curve is None else model.curve.to_stored(predicted)
    usual, rare = quantiles((predicted.clamp(max=1) - crop).abs(), 0.9, 0.99)
    if rare < max(_STANDS_OUT, _CLEAR_OF_NOISE * plan.method.sigma):
        return plan
    plan = with_lamps_apart(plan, request).with_method(sigma=max(plan.method.sigma, usual))
    return plan.saying("The PSF does not quite explain the lamps' streaks, so they are restored apart.")
