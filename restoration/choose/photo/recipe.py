"""The recipe for a photo: the best picture to look at."""

import math
from collections.abc import Iterator
from dataclasses import replace

from threadpoolctl import threadpool_limits
from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.choose.photo.lamps import with_lamps_judged
from restoration.choose.photo.light import with_curve
from restoration.choose.photo.pages import is_black_and_white
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import PHOTO_WHITE, first_plan, noise_of, with_clipping
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.options import is_auto
from restoration.psf.kernel import Unknown
from restoration.request import Request
from restoration.steps.frame import find_bars

_REGULARIZERS = ("learned", "itv", "roughness")  # The best first.
_FOR_PRINT = ("itv", "learned", "roughness")
# Fine texture is strongest where a photo is bright, and passes for weak photon noise. So the noise at the brightest
# values must be this share of the range.
_LEAST_PHOTON_NOISE = 0.03


def plan(sample: Sample, request: Request) -> Plan:
    plan = replace(first_plan(sample, request, noise_of(sample, request, _shows_photons(sample))), trust=1.0)

    def finishes(screened: Tensor, plan: Plan, is_shake: bool = False) -> Iterator[Plan]:
        """With all that follows once the PSF is known; under each prior that is worth a trial, the likeliest first."""
        is_print = plan.psf.is_blur and is_black_and_white(screened, plan.bounds)
        plan = plan if is_print else with_clipping(plan, sample, request, PHOTO_WHITE)
        plan = with_curve(screened, plan, request, is_shake)
        is_open = request.finds_lam and is_auto(request.regularizer)
        if is_print and is_open and not (plan.psf.varies and request.finds_psf):
            # Ink and paper lie on the bounds, which hold a found PSF's faults in check.
            trusted = replace(plan, psf=replace(plan.psf, error=0.0))
            yield with_strength(screened, methods(trusted, request, screened, _FOR_PRINT), request, sample.is_whole)
        plan = with_strength(screened, methods(plan, request, screened, _REGULARIZERS), request, sample.is_whole)
        yield with_lamps_judged(screened, plan, request) if plan.is_learned else plan

    if not request.finds_psf:
        return next(finishes(plan.screened(sample.observed, request), plan))
    from restoration.choose.photo import found  # SciPy is slow to import.

    # The judge is a network too, so it blends only where the learned prior is allowed.
    may_blend = methods(plan, request, sample.observed, _REGULARIZERS)[0].is_learned and request.psf is Unknown.ANY
    if may_blend and len(sample.parts) == 1 and (bars := find_bars(sample.observed)):
        plan = plan.with_step(bars)
    screened = plan.screened(sample.observed, request)
    # SciPy's small products would wake its own threads, which then spin on the cores that torch's need.
    with threadpool_limits(1, "blas"):
        if not may_blend:
            return next(finishes(screened, *found.with_one_psf(screened, plan, request)))
        return found.with_rivals(screened, plan, request, finishes, sample)


def _shows_photons(sample: Sample) -> bool:
    if (photons := sample.photons) is None:
        return False
    bright = quantiles(sample.clean_crop, 0.99)[0] - photons.offset
    return math.sqrt(photons.gain * max(bright, 0)) > _LEAST_PHOTON_NOISE * bright
