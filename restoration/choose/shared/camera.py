"""What every plan starts from: the type of noise, the camera's dark level, the bounds, and the clipping level."""

import math
from dataclasses import replace

from restoration.choose.plan import Method, Plan
from restoration.choose.sensor import Sensor
from restoration.choose.shared.photons import darkest
from restoration.choose.shared.sample import Sample
from restoration.learned.network import Prior
from restoration.options import is_auto
from restoration.psf.kernel import Psf, no_blur
from restoration.request import Request
from restoration.steps.impulses import Impulses, has_impulses
from restoration.steps.resolution import Resolution
from restoration.steps.sky import Sky

PHOTO_WHITE = 250 / 255  # A photo counts as clipped from here, since noise and JPEG pull white down a little.


def noise_of(sample: Sample, request: Request, shows_photons: bool) -> str:
    """Return the name of the noise model: the one that was asked for, or else the one that the sample shows."""
    if request.is_unregularized:
        return "poisson"
    if not is_auto(request.noise):
        return request.noise
    if has_impulses(sample.clean_crop) and not sample.is_dithered:
        return "salt-pepper"
    return "poisson" if shows_photons else "gaussian"


def first_plan(sample: Sample, request: Request, noise: str) -> Plan:
    """Return a plan with the request's settings, the dark level, and a lower bound below which there is no light."""
    offset, findings = _dark_level(sample, request, noise)
    lower, upper = sample.bounds
    if request.box is None:
        lower = max(offset, 0.0) if noise == "poisson" or request.offset is not None else lower
        upper = math.inf if request.subject.has_open_top else max(upper, lower)
    lam = 0.0 if is_auto(request.lam) else float(request.lam)
    return Plan(
        psf=request.psf if isinstance(request.psf, Psf) else no_blur(request.rank),
        bounds=(lower, upper),
        sensor=Sensor(noise, offset, None if is_auto(request.gamma) else request.gamma),
        method=Method("itv", request.solver, lam, prior_version=Prior.version),
        steps=(Impulses(),) if noise == "salt-pepper" and request.loss is None else (),
        findings=findings,
    )


def _dark_level(sample: Sample, request: Request, noise: str) -> tuple[float, tuple[str, ...]]:
    """Return the camera's offset in the image's scaled values, and a message if it was estimated."""
    unit = request.subject.full_scale
    if request.offset is not None and not is_auto(request.offset):
        return float(request.offset) / unit, ()
    if not (is_auto(request.offset) or (is_auto(request.noise) and noise == "poisson")):
        return 0.0, ()
    lowest, photons = darkest(sample.clean_crop), sample.photons
    offset = lowest if photons is None else max(photons.offset, min(lowest, 0.0))
    gain = "" if photons is None else f"a gain of about {photons.gain * unit:.3g} a photon and "
    return offset, (f"The camera has {gain}an offset of about {offset * unit:.3g}.",)


def with_resolution(plan: Plan, request: Request) -> Plan:
    """Return the plan with a final blur to the resolution that was asked for. The step for stars has its own."""
    if is_auto(request.resolution) or not request.resolution or any(isinstance(step, Sky) for step in plan.steps):
        return plan
    return replace(plan, steps=(Resolution(float(request.resolution)), *plan.steps))


def with_open_top(plan: Plan, request: Request) -> Plan:
    """Return the plan without an upper bound, unless one was given. Sharp peaks can exceed any blurred value."""
    return plan if request.box else replace(plan, bounds=(plan.bounds[0], math.inf))


def with_clipping(plan: Plan, sample: Sample, request: Request, white: float) -> Plan:
    """Return the plan with pixels from `white` up treated as clipped, if there are any and no bounds were given."""
    can_clip = request.box is None and sample.bounds[1] == 1 and plan.psf.is_blur
    return plan.with_sensor(white=white) if can_clip and sample.reaches(white) else plan
