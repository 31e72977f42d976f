"""Planning the restoration of a measurement. The aim is the best estimate of the light, so nothing learned is used."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.noise import estimate_sigma
from restoration.choose.measurement import checks
from restoration.choose.measurement.processed import as_if_raw, correlated_noise, with_earlier_sharpening_found
from restoration.choose.measurement.stars import with_sky_found
from restoration.choose.measurement.unknown_psf import with_estimated_psf, with_refined_optics
from restoration.choose.plan import Action, Plan
from restoration.choose.problems import build_model, model_values, screened_values
from restoration.choose.shared.camera import first_plan, noise_of, with_clipping, with_open_top, with_resolution
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.noise.model import NoiseModel
from restoration.options import is_auto
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request
from restoration.solvers import obstacle
from restoration.steps.defects import Defects
from restoration.steps.mosaic import Mosaic, on_colour_grid, on_mosaic_grid, shows_mosaic, split_colours
from restoration.steps.residual import KeptFlux, KeptResidual
from restoration.steps.sky import Sky

# The credit for light outside the stack is this many times the noise relative to the mean, up to the second number.
# Both were set on simulated stacks.
_CREDIT_PER_NOISE, _MOST_CREDIT = 0.12, 0.08
# As `share_beyond` goes through the first range, the credit goes through the second. More would dim filaments.
_THIN_CREDIT = (0.4, 0.8), (0.0, 0.05)
_OVERSHOOT = 0.9  # This second momentum saves a quarter of the multiplicative steps.
_ACCURACY = 0.035  # A stack is solved until it is within this share of the solver's limit.
_FLUX_REACH = 8  # Flux is kept within this many pixels beyond the PSF's radius.


def plan(sample: Sample, request: Request) -> Plan:
    """Return the plan for a measurement. `request.kind` must be "microscopy" or "astronomy"."""
    is_plane = request.rank == 2 and len(sample.observed) == 1
    if is_plane and (request.subject.is_mosaic or shows_mosaic(sample.clean_crop)):
        return _plan_for_mosaic(sample, request)
    return _plan(sample, request)


def _plan_for_mosaic(sample: Sample, request: Request) -> Plan:
    """Return the plan for a Bayer mosaic, which is made for its colours at half the size but has its own PSF."""
    given = request.psf
    halved = replace(
        request,
        psf=on_colour_grid(given) if isinstance(given, Psf) else given,
        resolution=request.resolution if is_auto(request.resolution) else float(request.resolution) / 2,
    ).about(is_mosaic=True)
    plan = _plan(Sample([*map(split_colours, sample.parts)], halved, sample.is_whole), halved)
    plan = replace(
        plan, psf=given if isinstance(given, Psf) else on_mosaic_grid(plan.psf), steps=(Mosaic(), *plan.steps)
    )
    return plan.saying(
        "The image is a Bayer mosaic. Each colour was restored at half the size, and it is still a mosaic."
    )


def _plan(sample: Sample, request: Request) -> Plan:
    noise = noise_of(sample, request, shows_photons=sample.photons is not None)
    plan = replace(with_open_top(first_plan(sample, request, noise), request), kind=request.kind)
    finds_artefacts = is_auto(request.noise)  # If the user names the noise, the data are taken to have no other faults.
    correlated = correlated_noise(sample.clean_crop) if finds_artefacts else None
    # The camera's gain cannot be read from processed data, so it is not reported for them.
    plan = replace(plan, findings=() if correlated else plan.findings).with_step(Defects(hot_pixels=finds_artefacts))

    def screened() -> Tensor:
        return screened_values(plan, sample.observed, request)

    if finds_artefacts:
        plan = checks.with_stripes_found(screened(), plan)
    if request.finds_psf:
        plan = _with_found_psf(screened(), plan, request)
    else:
        plan = with_refined_optics(screened(), plan) if request.finds_lam and not correlated else plan
        checks.warn_if_undersampled(plan.psf)
    if finds_artefacts:
        is_psf_certain = not (request.finds_psf or request.subject.is_mosaic)
        plan = checks.with_outliers_found(screened(), plan, is_psf_certain)
    if request.subject.full_scale > 1:
        plan = with_clipping(plan, sample, request, white=1.0)
    if finds_artefacts and request.box is None:
        plan = _with_artefacts_found(screened(), plan, request)
    return with_resolution(_with_method(screened(), plan, request, sample.is_whole, correlated), request)


def _with_found_psf(screened: Tensor, plan: Plan, request: Request) -> Plan:
    if request.psf is Unknown.MOTION:
        from restoration.blind.planning import with_linear_motion  # SciPy is slow to import.

        return with_linear_motion(screened, plan, request)
    if request.subject.is_mosaic:  # The colours lie half a pixel apart, so their mean would be wider than each.
        screened = screened[int(screened.nanmean((1, 2, 3)).argmax()), None]
    return with_estimated_psf(screened, plan, request)


def _with_artefacts_found(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with allowance for clipping, bleaching and a background, where the data show them."""
    plan = checks.with_clipping_found(screened, plan, request.subject.full_scale)
    plan = checks.with_fading_found(screened, plan)
    if request.gamma is not None and not is_auto(request.gamma):
        return plan
    plan = with_sky_found(screened, plan, None if is_auto(request.resolution) else float(request.resolution))
    return checks.with_backdrop_found(screened, plan)


def _with_method(screened: Tensor, plan: Plan, request: Request, is_whole: bool, correlated: NoiseModel | None) -> Plan:
    """Return the plan with its regularizer, solver and λ. `correlated` is the noise of data that were processed."""
    correlated = correlated if request.finds_lam else None
    raw, has_stars = as_if_raw(screened, correlated), any(isinstance(step, Sky) for step in plan.steps)
    if correlated and plan.psf.is_blur and not has_stars:
        plan = with_earlier_sharpening_found(raw, plan, not request.finds_psf)
    is_thin = checks.is_thin(plan.psf, screened.shape[1])
    liked = ("roughness", "itv") if plan.sensor.noise == "poisson" else ("itv", "roughness")
    candidates = [_with_stack_solver(one, request) for one in methods(plan, request, raw, liked)]
    if is_thin and candidates[0].method.solver == "multiplicative":  # Only that solver can balance the haze.
        candidates = candidates[:1]
    candidates = [_with_outside_credit(raw, one, request) for one in candidates]
    plan = with_strength(raw, candidates, request, is_whole, checks_model=True)
    if plan.action is Action.COPY:
        return plan
    if correlated:
        plan = plan.saying("The noise looks correlated, so λ was chosen cautiously.")
    if request.finds_lam and plan.sensor.gamma is None and not has_stars:
        if correlated and plan.psf.is_blur:
            plan = plan.with_step(KeptResidual())
        elif plan.sensor.noise == "poisson" and plan.psf.shape[0] == 1:  # A 3-D PSF has the credit instead.
            plan = plan.with_step(KeptFlux(plan.sensor.offset, max(plan.psf.shape) // 2 + _FLUX_REACH))
    # The search for λ is tuned for steps without overshoot, so that is set only now.
    plan = plan.with_method(overshoot=_OVERSHOOT)
    if plan.psf.shape[0] == 1 or plan.method.solver not in ("multiplicative", "em-tv"):
        return plan
    if is_thin and plan.method.solver == "multiplicative" and request.boundary == "unknown":
        plan = plan.with_method(balances_haze=True, outside_credit=0.0)
    return plan.with_method(accuracy=_ACCURACY)


def _with_stack_solver(plan: Plan, request: Request) -> Plan:
    """Return the plan with EM-TV in place of ADMM for a stack of photon counts, unless the request needs ADMM."""
    is_free = is_auto(request.solver) and request.tol is None and not request.differentiable
    if not (is_free and plan.psf.shape[0] > 1 and plan.method.solver == "admm"):
        return plan
    return plan if obstacle("em-tv", build_model(plan, request, torch.empty(()))) else plan.with_method(solver="em-tv")


def _with_outside_credit(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with a bias towards light that lies outside the stack.

    Where photons or planes are few, the plain minimum draws that light inside, and so the result gains flux.
    """
    if not (request.finds_lam and request.runs_until_settled and plan.method.solver == "multiplicative"):
        return plan
    values = model_values(plan, screened, request)
    if not (mean := values.nanmean().item()) > 0:
        return plan
    for_noise = min(_CREDIT_PER_NOISE * estimate_sigma(values) / mean, _MOST_CREDIT)
    for_thinness = float(np.interp(checks.share_beyond(plan.psf, values.shape[1]), *_THIN_CREDIT))
    return plan.with_method(outside_credit=max(for_noise, for_thinness))
