"""The recipe for a photo: the best picture to look at."""

import math

from restoration.arrays.noise import quantiles
from restoration.choose.photo.found import with_found_psf
from restoration.choose.photo.lamps import with_lamps_judged
from restoration.choose.photo.light import with_curve
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import PHOTO_WHITE, first_plan, noise_of, with_clipping
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.request import Request

_REGULARIZERS = ("learned", "itv", "roughness")  # The best first.
# Fine texture is strongest where a photo is bright, and passes for weak photon noise. So the noise at the brightest
# values must be this share of the range.
_LEAST_PHOTON_NOISE = 0.03


def plan(sample: Sample, request: Request) -> Plan:
    plan = first_plan(sample, request, noise_of(sample, request, _shows_photons(sample)))
    screened, is_shake = plan.screened(sample.observed, request), False
    if request.finds_psf:
        methods(plan, request, screened, _REGULARIZERS)  # A refusal should not wait for the search.
        plan, is_shake = with_found_psf(screened, plan, request)
    plan = with_clipping(plan, sample, request, PHOTO_WHITE)
    plan = with_curve(screened, plan, request, is_shake)
    plan = with_strength(screened, methods(plan, request, screened, _REGULARIZERS), request, sample.is_whole)
    return with_lamps_judged(screened, plan, request) if plan.is_learned else plan


def _shows_photons(sample: Sample) -> bool:
    if (photons := sample.photons) is None:
        return False
    bright = quantiles(sample.clean_crop, 0.99)[0] - photons.offset
    return math.sqrt(photons.gain * max(bright, 0)) > _LEAST_PHOTON_NOISE * bright
