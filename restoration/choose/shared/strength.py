"""How strongly to regularize: λ by hold-out, or for the learned prior the noise level."""

import math
from dataclasses import replace

from torch import Tensor

from restoration.arrays.crops import telling_crop
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.choose.photo.lamps import with_lamps_judged
from restoration.choose.plan import Choices
from restoration.choose.shared.weight import HoldOut, Weight
from restoration.errors import warn
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Unknown
from restoration.request import Request

_NOISE_PIXELS = 1024**2
_LEAST_WITH_PSF = 0.0045  # Of the range: the least noise that any real PSF's faults amount to.
_LEAST_LAM_WITH_FOUND_PSF = 1e-3  # Of the range. A hold-out cannot see the PSF's error, which is smooth.
_WEAKEST_SENSIBLE = 0.1
_CREDIT_PER_NOISE, _MOST_CREDIT = 0.12, 0.08  # Set on simulated stacks; the noise is as a share of the mean.
_TIE = 0.3  # Over the root of the hidden pixels' number. In a smooth scene, TV wins if its error is this near.
_SMOOTH_SCENE = 4  # A scene that wants less than this times the first guess at λ is peaked, and TV is not tried.


def with_noise_level(screened: Tensor, choices: Choices, request: Request) -> Choices:
    low, high = quantiles(screened, 0.002, 0.998)
    contrast = high - low or (screened.nan_to_num(low).max() - screened.nan_to_num(low).min()).item()
    if choices.noise == "poisson":
        contrast = contrast and high - choices.offset
    choices = replace(choices, contrast=contrast, regularizer="learned")
    sigma = estimate_sigma(choices.for_model(telling_crop(screened, (1, 1, 1), _NOISE_PIXELS), request))
    sigma = math.hypot(sigma, choices.psf_error * contrast)
    return replace(choices, sigma=max(sigma, _LEAST_WITH_PSF * contrast) if choices.psf.is_blur else sigma)


def _with_outside_credit(values: Tensor, choices: Choices, request: Request) -> Choices:
    """Where photons are few, the plain minimum draws light from beyond the faces into the stack, and so gains flux."""
    is_ours_to_choose = request.seeks_best_picture and request.runs_until_settled
    if not is_ours_to_choose or choices.solver != "multiplicative" or not (mean := values.nanmean().item()) > 0:
        return choices
    return replace(choices, outside_credit=min(_CREDIT_PER_NOISE * estimate_sigma(values) / mean, _MOST_CREDIT))


def with_weight(screened: Tensor, methods: list[Choices], request: Request, whole: bool) -> Choices:
    """The first of `methods`, or for photon counts the best, with its strength."""
    choices = methods[0]
    if not choices.has_objective:
        lam = 1.0 if request.finds_lam else choices.lam
        if 0 < lam < _WEAKEST_SENSIBLE:
            warn(f"λ scales the learned prior's strength, and 1 is usual; {lam:g} all but turns it off")
        return with_lamps_judged(screened, replace(with_noise_level(screened, choices, request), lam=lam), request)
    if not request.finds_lam or choices.leaves_as_is:
        return choices
    # Peaked scenes suit Good's roughness and flat ones TV, and only the hidden pixels can tell which this is.
    rivals = methods if choices.noise == "poisson" else methods[:1]
    tried: list[tuple[Weight, HoldOut, Choices]] = []
    for rival in rivals:
        if tried and tried[0][0].over_guess < _SMOOTH_SCENE:
            break
        values = rival.for_model(screened, request)
        rival = _with_outside_credit(values, rival, request)
        by_deviance = request.seeks_best_picture or regularizer_type(rival.regularizer).needs_light
        hold_out = HoldOut(values, rival.model(request, values), by_deviance=by_deviance)
        tried.append((hold_out.choose_weight(tried[0][0].error if tried else math.inf), hold_out, rival))
    tie = 1 + _TIE / math.sqrt(tried[0][1].hidden_count + 1)
    weight, hold_out, choices = tried[-1] if tried[-1][0].error < tie * tried[0][0].error else tried[0]
    lam = weight.lam
    if request.psf is Unknown.ANY and choices.psf.is_blur and hold_out.model.loss == "l2":
        lam = max(lam, _LEAST_LAM_WITH_FOUND_PSF * hold_out.scale ** (2 - hold_out.model.regularizer_type.degree))
    if not request.runs_until_settled or not whole:
        return replace(choices, lam=lam)  # A given budget asks for that solver's own iterations, from the usual start.
    drops_impulses = choices.noise == "salt-pepper" and request.loss is None
    if drops_impulses and choices.solver == "osga" and (stop_at := hold_out.choose_iterations(lam)):
        return replace(choices, lam=lam, stop_at=stop_at)
    return replace(choices, lam=lam, start=weight.start)
