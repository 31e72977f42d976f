"""The recipe for a measurement: the best estimate of the light. A learned prior can invent detail, so it has none."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from restoration.arrays.noise import estimate_sigma
from restoration.choose.measurement import checks
from restoration.choose.measurement.points import with_psf_from_points
from restoration.choose.plan import Plan
from restoration.choose.problems import model_values, screened_values
from restoration.choose.shared.camera import first_plan, noise_of, with_clipping, with_open_top
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.options import is_auto
from restoration.psf.kernel import Unknown
from restoration.request import Request
from restoration.steps.defects import Defects

_CREDIT_PER_NOISE, _MOST_CREDIT = 0.12, 0.08  # Set on simulated stacks; the noise is as a share of the mean.
_OVERSHOOT = 0.9  # It saves a quarter of the multiplicative steps.
_THIN_CREDIT = (0.4, 0.8), (0.0, 0.05)  # By `share_beyond`. More would rob filaments of their own light.
_NO_PSF = "This is a measurement, and it does not show its PSF, so it is not deblurred."
_ADVICE = (
    "Give its optics (--psf widefield:NA,NM, with --spacing in µm), a picture of beads (--psf FILE), or --psf stars."
)


def plan(sample: Sample, request: Request) -> Plan:
    noise = noise_of(sample, request, shows_photons=sample.photons is not None)
    plan = with_open_top(first_plan(sample, request, noise), request)
    reads_faults = is_auto(request.noise)  # A noise that is given is taken to be all that there is.
    plan = plan.with_step(Defects(hot_pixels=reads_faults))
    screened = screened_values(plan, sample.observed, request)
    if reads_faults:
        plan = checks.with_stripes_found(screened, plan)
        screened = screened_values(plan, sample.observed, request)
    if request.finds_psf:
        plan = _with_found_psf(screened, plan, request)
    if reads_faults and (
        with_tracks := checks.with_cosmic_rays_found(
            screened, plan, request.subject.is_sky or request.psf is Unknown.STARS
        )
    ):
        plan = with_tracks
        screened = screened_values(plan, sample.observed, request)
    checks.warn_if_undersampled(plan.psf)
    checks.warn_if_thin(plan.psf, screened.shape[1])
    if request.subject.full_scale > 1:
        plan = with_clipping(plan, sample, request, white=1.0)
    if reads_faults and request.box is None:
        plan = checks.with_clipping_found(screened, plan, request.subject.full_scale)
        plan = checks.with_smoothed_noise_found(screened, plan)
        plan = checks.with_fading_found(screened, plan)
        if request.gamma is None or is_auto(request.gamma):
            plan = checks.with_sky_found(screened, plan, request.subject.is_sky)
            plan = checks.with_backdrop_found(screened, plan)
        screened = screened_values(plan, sample.observed, request)
    liked = ("roughness", "itv") if noise == "poisson" else ("itv", "roughness")
    rivals = [_with_outside_credit(screened, rival, request) for rival in methods(plan, request, screened, liked)]
    plan = with_strength(screened, rivals, request, sample.is_whole, checks_model=True)
    # Not in the search for λ, whose slack suits the plain pace; nor from its result, where few steps are left to save.
    return plan.with_method(overshoot=_OVERSHOOT) if plan.hints.start is None else plan


def _with_found_psf(screened: Tensor, plan: Plan, request: Request) -> Plan:
    from restoration.choose.photo.found import with_one_psf  # SciPy is slow to import.

    if request.psf in (Unknown.STARS, Unknown.BEADS) or (request.psf is Unknown.ANY and request.subject.is_sky):
        plan = with_psf_from_points(screened, plan, request)
    if plan.psf.is_blur:
        return plan
    guessed, _ = with_one_psf(screened, plan, request)
    if request.psf is Unknown.MOTION:
        return guessed
    return (guessed if guessed.psf.is_blur else replace(guessed, findings=plan.findings).saying(_NO_PSF)).saying(
        _ADVICE
    )


def _with_outside_credit(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Where photons or planes are few, the plain minimum draws light from beyond the faces in, and so gains flux."""
    if not (request.finds_lam and request.runs_until_settled and plan.method.solver == "multiplicative"):
        return plan
    values = model_values(plan, screened, request)
    if not (mean := values.nanmean().item()) > 0:
        return plan
    for_noise = min(_CREDIT_PER_NOISE * estimate_sigma(values) / mean, _MOST_CREDIT)
    for_thinness = float(np.interp(checks.share_beyond(plan.psf, values.shape[1]), *_THIN_CREDIT))
    return plan.with_method(outside_credit=max(for_noise, for_thinness))
