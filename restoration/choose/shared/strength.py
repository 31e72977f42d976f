"""How strongly to regularize: λ by hold-out, or for the learned prior the noise level."""

import math
from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import telling_crop
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.plan import Hints, Plan
from restoration.choose.shared.weight import HoldOut, Weight
from restoration.errors import warn
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request
from restoration.steps.impulses import Impulses

_NOISE_PIXELS = 1024**2
_LEAST_WITH_PSF = 0.0045  # Of the range: the least noise that any real PSF's faults amount to.
_LEAST_LAM_WITH_FOUND_PSF = 1e-3  # Of the range. A hold-out cannot see the PSF's error, which is smooth.
_WEAKEST_SENSIBLE = 0.1
_FOR_MISFIT = 30  # Over the first guess at λ. A hold-out would chase a wrong PSF's faults, and turn the scene to lace.
_TIE = 0.3  # Over the root of the hidden pixels' number. In a smooth scene, TV wins if its error is this near.
_SMOOTH_SCENE = 4  # A scene that wants less than this times the first guess at λ is peaked, and TV is not tried.


def with_noise_level(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """For the learned prior."""
    low, high = quantiles(screened, 0.002, 0.998)
    contrast = high - low or (screened.nan_to_num(low).max() - screened.nan_to_num(low).min()).item()
    if plan.sensor.noise == "poisson":
        contrast = contrast and high - plan.sensor.offset
    plan = plan.with_method(contrast=contrast, regularizer="learned")
    sigma = estimate_sigma(plan.for_model(telling_crop(screened, (1, 1, 1), _NOISE_PIXELS), request))
    sigma = math.hypot(sigma, plan.psf.error * contrast)
    return plan.with_method(sigma=max(sigma, _LEAST_WITH_PSF * contrast) if plan.psf.is_blur else sigma)


def with_strength(screened: Tensor, rivals: list[Plan], request: Request, is_whole: bool) -> Plan:
    """The first of `rivals`, or for photon counts the best, with its strength.

    Peaked scenes suit Good's roughness and flat ones TV, and only the hidden pixels can tell which this is.
    """
    plan = rivals[0]
    if plan.is_learned:
        lam = 1.0 if request.finds_lam else plan.method.lam
        if 0 < lam < _WEAKEST_SENSIBLE:
            warn(f"λ scales the learned prior's strength, and 1 is usual; {lam:g} all but turns it off")
        return with_noise_level(screened, plan, request).with_method(lam=lam)
    if not request.finds_lam or plan.rivals is not None:
        return plan
    weight, hold_out, plan = _best(screened, rivals if plan.sensor.noise == "poisson" else [plan], request)
    lam = weight.lam
    if not request.states_model and isinstance(request.psf, Psf) and hold_out.is_misfit(weight):
        warn(
            "the PSF does not fit the data, which hold finer detail than it lets through; check its optics and the "
            "voxel's size, and whether the image has been deconvolved before"
        )
        if hold_out.model.regularizer_type.needs_light and weight.over_guess < _FOR_MISFIT:
            lam, weight = lam * _FOR_MISFIT / weight.over_guess, weight._replace(start=None)
    if request.psf is Unknown.ANY and plan.psf.error and hold_out.model.loss == "l2":
        lam = max(lam, _LEAST_LAM_WITH_FOUND_PSF * hold_out.scale ** (2 - hold_out.model.regularizer_type.degree))
    plan = plan.with_method(lam=lam)
    if not request.runs_until_settled or not is_whole:
        return plan  # A given budget asks for that solver's own iterations, from the usual start.
    if Impulses() in plan.steps and plan.method.solver == "osga" and (stop_at := hold_out.choose_iterations(lam)):
        return replace(plan, hints=Hints(stop_at=stop_at))
    return replace(plan, hints=Hints(start=weight.start))


def _best(screened: Tensor, rivals: list[Plan], request: Request) -> tuple[Weight, HoldOut, Plan]:
    tried: list[tuple[Weight, HoldOut, Plan]] = []
    for rival in rivals:
        if tried and tried[0][0].over_guess < _SMOOTH_SCENE:
            break
        values = rival.for_model(screened, request)
        by_deviance = not request.states_model or regularizer_type(rival.method.regularizer).needs_light
        hold_out = HoldOut(
            values, rival.model(request, values), by_deviance=by_deviance, guard=rival.method.noise_reach
        )
        tried.append((hold_out.choose_weight(tried[0][0].error if tried else math.inf), hold_out, rival))
    tie = 1 + _TIE / math.sqrt(tried[0][1].hidden_count + 1)
    return tried[-1] if tried[-1][0].error < tie * tried[0][0].error else tried[0]
