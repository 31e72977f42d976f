"""Choosing how strongly to regularize: λ by cross-validation, or the noise level for the learned prior."""

import math
from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import informative_crop
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.plan import Action, Hints, Plan
from restoration.choose.problems import build_model, model_values
from restoration.choose.shared.weight import HoldOut, Weight
from restoration.errors import warn
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request
from restoration.steps.impulses import Impulses

_NOISE_PIXELS = 1024**2  # The size of the crop on which the noise is measured for the learned prior.
_LEAST_WITH_PSF = 0.0045  # The errors of any real PSF act like noise of at least this share of the image's range.
_LEAST_LAM_WITH_FOUND_PSF = 1e-3  # Relative to the range. Cross-validation cannot see an estimated PSF's error.
_WEAKEST_SENSIBLE = 0.1  # A smaller λ for the learned prior is probably a mistake.
_FOR_MISFIT = 30  # Under a wrong PSF, λ is at least this many times the first guess. Less would amplify the errors.
# Errors tie if they are within this share, divided by the root of the number of hidden pixels. TV wins a tie in a
# stack, and loses it in a plane.
_TIE = 0.3
# Under the Poisson loss, TV takes the share 2λ/r from an object of radius r. A trial is too short to show that, so TV
# is passed over from this λ on.
_FLATTENING = 0.5
_SMOOTH_SCENE = 4  # Below this ratio of the best λ to the first guess, the scene is peaked and TV is not tried.


def with_noise_level(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the noise level and the contrast that the learned prior needs."""
    low, high = quantiles(screened, 0.002, 0.998)
    contrast = high - low or (screened.nan_to_num(low).max() - screened.nan_to_num(low).min()).item()
    if plan.sensor.noise == "poisson":
        contrast = contrast and high - plan.sensor.offset
    plan = plan.with_method(contrast=contrast, regularizer="learned")
    sigma = estimate_sigma(model_values(plan, informative_crop(screened, (1, 1, 1), _NOISE_PIXELS), request))
    sigma = math.hypot(max(sigma, plan.sensor.grain), plan.psf.error * contrast)
    return plan.with_method(sigma=max(sigma, _LEAST_WITH_PSF * contrast) if plan.psf.is_blur else sigma)


def with_strength(
    screened: Tensor, candidates: list[Plan], request: Request, is_whole: bool, checks_model: bool = False
) -> Plan:
    """Return the first candidate plan with its strength set; for photon counts, the one that predicts best.

    Good's roughness suits peaked scenes and TV suits flat ones, and only held-out pixels can tell which this is. With
    `checks_model`, a given PSF that does not fit the data gets a warning and a larger λ.
    """
    plan = candidates[0]
    if plan.is_learned:
        lam = 1.0 if request.finds_lam else plan.method.lam
        if 0 < lam < _WEAKEST_SENSIBLE:
            warn(f"λ scales the learned prior's strength, and 1 is usual; {lam:g} all but turns it off")
        return with_noise_level(screened, plan, request).with_method(lam=lam)
    if not request.finds_lam or plan.action is not Action.SOLVE:
        return plan
    weight, hold_out, plan = _best(
        screened, candidates if plan.sensor.noise == "poisson" else [plan], request, checks_model
    )
    lam = weight.lam
    if checks_model and isinstance(request.psf, Psf) and hold_out.is_misfit(weight):
        warn(
            "the PSF does not fit the data, which hold finer detail than it lets through; check its optics and the "
            "voxel's size, and whether the image has been deconvolved before"
        )
        if hold_out.model.regularizer_type.needs_light and weight.over_guess < _FOR_MISFIT:
            lam *= _FOR_MISFIT / weight.over_guess
    if request.psf is Unknown.ANY and plan.psf.error and hold_out.model.loss == "l2":
        lam = max(lam, _LEAST_LAM_WITH_FOUND_PSF * hold_out.scale ** (2 - hold_out.model.regularizer_type.degree))
    plan = plan.with_method(lam=lam)
    if not request.runs_until_settled or not is_whole:
        return plan  # A given budget counts the solver's own iterations from its usual start.
    if Impulses() in plan.steps and plan.method.solver == "osga" and (stop_at := hold_out.choose_iterations(lam)):
        return replace(plan, hints=Hints(stop_at=stop_at))
    return plan


def _best(
    screened: Tensor, candidates: list[Plan], request: Request, checks_model: bool
) -> tuple[Weight, HoldOut, Plan]:
    """Return the λ, the cross-validation problem and the plan of the candidate that predicts held-out pixels best."""
    tried: list[tuple[Weight, HoldOut, Plan]] = []
    for candidate in candidates:
        if tried and tried[0][0].over_guess < _SMOOTH_SCENE:
            break
        values = model_values(candidate, screened, request)
        model = build_model(candidate, request, values)
        by_deviance = checks_model or regularizer_type(candidate.method.regularizer).needs_light
        # In a photo, print or a texture can pass for correlated noise, so only confirmed grain is whitened.
        whitens = model.loss == "l2" and (checks_model or candidate.sensor.grain > 0)
        hold_out = HoldOut(values, model, by_deviance=by_deviance, whitens=whitens)
        tried.append((hold_out.choose_weight(tried[0][0].error if tried else math.inf), hold_out, candidate))
    tie = 1 + _TIE / math.sqrt(tried[0][1].hidden_count + 1)
    tie = tie if screened.shape[1] > 1 else 1 / tie
    is_better = tried[-1][0].error < tie * tried[0][0].error and tried[-1][0].lam < _FLATTENING
    return tried[-1] if is_better else tried[0]
