"""The recipe for a photo, whose aim is the best picture to look at. `restoration.blind` does most of its work."""

import math
from dataclasses import replace

from restoration.arrays.noise import quantiles
from restoration.blind.settings.completion import PHOTO_REGULARIZERS, complete_plan
from restoration.choose.photo.noise import finish_denoising, with_denoising
from restoration.choose.plan import Plan
from restoration.choose.problems import screened_values
from restoration.choose.shared.camera import first_plan, noise_of
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.psf.kernel import Unknown
from restoration.request import Request
from restoration.steps.colour_blur import find_colour_blur
from restoration.steps.frame import find_bars

_MIN_PHOTON_NOISE = 0.03  # Fraction of the brightest values. Fine texture in bright areas passes for weaker noise.


def plan(sample: Sample, request: Request) -> Plan:
    """Return the complete plan for a photo, with the PSF that was given or with the blur that the photo shows."""
    plan = replace(first_plan(sample, request, noise_of(sample, request, _shows_photons(sample))), trust=1.0)
    is_learned = methods(plan, request, sample.observed, PHOTO_REGULARIZERS)[0].is_learned
    sample, plan = with_denoising(sample, plan, request, is_learned)
    return finish_denoising(sample, _with_deblurring(sample, plan, request, is_learned), request)


def _with_deblurring(sample: Sample, plan: Plan, request: Request, is_learned: bool) -> Plan:
    """Return the plan completed with its PSF, prior and strength. `is_learned` says whether networks are allowed."""
    if not request.finds_psf:
        return complete_plan(screened_values(plan, sample.observed, request), plan, request, sample)
    from restoration.blind import planning  # SciPy is slow to import.

    may_fuse = is_learned and request.psf is Unknown.ANY
    if may_fuse and (colour_blur := find_colour_blur(sample.clean_crop)):
        plan = plan.with_step(colour_blur).saying(colour_blur.finding)
    if may_fuse and len(sample.parts) == 1 and (bars := find_bars(sample.observed)):
        plan = plan.with_step(bars)
    screened = screened_values(plan, sample.observed, request)
    if may_fuse:
        return planning.plan_blind_deblurring(screened, plan, request, sample)
    plan, transfer = planning.with_single_psf(screened, plan, request, sample)
    return complete_plan(screened, plan, request, sample, transfer)


def _shows_photons(sample: Sample) -> bool:
    """Return whether the noise grows with the brightness, and strongly enough to be modelled as photon noise."""
    if (photons := sample.photons) is None:
        return False
    bright = quantiles(sample.clean_crop, 0.99)[0] - photons.offset
    return math.sqrt(photons.gain * max(bright, 0)) > _MIN_PHOTON_NOISE * bright
