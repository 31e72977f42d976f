"""The recipe for a model that the user states, as in `deblur`. It looks for no faults, so little is left to choose."""

from dataclasses import replace

from restoration.blind.records import Transfer
from restoration.blind.settings.highlights import with_highlights_checked
from restoration.blind.settings.transfer import with_transfer
from restoration.choose.measurement.points import with_psf_from_points
from restoration.choose.photo.noise import finish_denoising, with_denoising, with_grain
from restoration.choose.plan import Action, Method, Plan
from restoration.choose.problems import screened_values
from restoration.choose.sensor import Sensor
from restoration.choose.shared.camera import PHOTO_WHITE, first_plan, noise_of, with_clipping
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.formats.picture import Origin
from restoration.model.regularizers import regularizer_type
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request

_COPIED = "A channel that has no PSF was copied unchanged."


def plan(sample: Sample, request: Request) -> Plan:
    """Return the plan for the stated model, with the PSF and λ estimated if the request asks for that."""
    plan = first_plan(sample, request, noise_of(sample, request, shows_photons=False))
    is_learned = not regularizer_type(request.regularizer).has_objective
    if is_learned or request.psf is Unknown.ANY:
        sample, plan = with_denoising(sample, plan, request, is_learned)
    elif request.finds_lam and plan.psf.is_blur and request.subject.origin is not Origin.INSTRUMENT:
        plan = with_grain(sample, plan, request)
    screened, transfer = screened_values(plan, sample.observed, request), Transfer.TEST
    if request.psf in (Unknown.STARS, Unknown.BEADS):
        plan = with_psf_from_points(screened, plan, request)
    elif request.finds_psf:
        from restoration.blind.planning import with_single_psf  # SciPy is slow to import.

        methods(plan, request, screened)  # A refusal should not wait for the search.
        plan, transfer = with_single_psf(screened, plan, request, sample)
    if request.gamma is not None:
        plan = with_transfer(screened, with_clipping(plan, sample, request, PHOTO_WHITE), request, transfer)
    plan = with_strength(screened, methods(plan, request, screened), request, sample.is_whole)
    if plan.is_learned:
        return finish_denoising(sample, with_highlights_checked(screened, plan, request), request)
    return replace(plan, hints=plan.hints._replace(watches_peaks=_may_cut_peaks(sample, plan, request)))


def plan_to_copy(sample: Sample, request: Request) -> Plan:
    """Return the plan that copies an image, for `psf="none"`."""
    assert isinstance(request.psf, Psf)
    method, sensor = Method("itv", "admm", 0.0), Sensor("gaussian")
    return Plan(
        action=Action.COPY, psf=request.psf, bounds=sample.bounds, sensor=sensor, method=method, findings=(_COPIED,)
    )


def _may_cut_peaks(sample: Sample, plan: Plan, request: Request) -> bool:
    """Return whether the upper bound could cut off real peaks. A photo's highlights should end at white."""
    origin = request.subject.origin
    may_have_peaks = origin is Origin.INSTRUMENT or (origin is Origin.UNKNOWN and len(sample.observed) == 1)
    return may_have_peaks and request.box is None and plan.psf.is_blur and request.runs_until_settled
