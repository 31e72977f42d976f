"""The recipe for a measurement: the best estimate of the light. A learned prior can invent detail, so it has none."""

from torch import Tensor

from restoration.arrays.noise import estimate_sigma
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import first_plan, noise_of, with_clipping, with_open_top
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.options import is_auto
from restoration.request import Request
from restoration.steps.defects import Defects

_CREDIT_PER_NOISE, _MOST_CREDIT = 0.12, 0.08  # Set on simulated stacks; the noise is as a share of the mean.


def plan(sample: Sample, request: Request) -> Plan:
    noise = noise_of(sample, request, shows_photons=sample.photons is not None)
    plan = with_open_top(first_plan(sample, request, noise), request)
    if is_auto(request.noise):
        plan = plan.with_step(Defects())
    screened = plan.screened(sample.observed, request)
    if request.finds_psf:
        from restoration.choose.photo.found import with_one_psf  # SciPy is slow to import.

        plan, _ = with_one_psf(screened, plan, request)
    if request.subject.full_scale > 1:
        plan = with_clipping(plan, sample, request, white=1.0)
    liked = ("roughness", "itv") if noise == "poisson" else ("itv", "roughness")
    rivals = [_with_outside_credit(screened, rival, request) for rival in methods(plan, request, screened, liked)]
    return with_strength(screened, rivals, request, sample.is_whole)


def _with_outside_credit(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Where photons are few, the plain minimum draws light from beyond the faces into the stack, and so gains flux."""
    if not (request.finds_lam and request.runs_until_settled and plan.method.solver == "multiplicative"):
        return plan
    values = plan.for_model(screened, request)
    if not (mean := values.nanmean().item()) > 0:
        return plan
    return plan.with_method(outside_credit=min(_CREDIT_PER_NOISE * estimate_sigma(values) / mean, _MOST_CREDIT))
