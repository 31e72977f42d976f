"""The recipe for a stated model, as `deblur` has it. It takes the pixels at their word, so little is left to choose."""

from dataclasses import replace

from restoration.choose.measurement.points import with_psf_from_points
from restoration.choose.photo.lamps import with_lamps_judged
from restoration.choose.photo.light import with_curve
from restoration.choose.plan import Method, Plan
from restoration.choose.sensor import Sensor
from restoration.choose.shared.camera import PHOTO_WHITE, first_plan, noise_of, with_clipping
from restoration.choose.shared.method import methods
from restoration.choose.shared.sample import Sample
from restoration.choose.shared.strength import with_strength
from restoration.formats.picture import Origin
from restoration.psf.kernel import Psf, Unknown
from restoration.request import Request

_COPIED = "A channel with no PSF is copied as it is."


def plan(sample: Sample, request: Request) -> Plan:
    plan = first_plan(sample, request, noise_of(sample, request, shows_photons=False))
    screened, is_shake = plan.screened(sample.observed, request), False
    if request.psf in (Unknown.STARS, Unknown.BEADS):
        plan = with_psf_from_points(screened, plan, request)
    elif request.finds_psf:
        from restoration.choose.photo.found import with_one_psf  # SciPy is slow to import.

        methods(plan, request, screened)  # A refusal should not wait for the search.
        plan, is_shake = with_one_psf(screened, plan, request)
    if request.gamma is not None:
        plan = with_curve(screened, with_clipping(plan, sample, request, PHOTO_WHITE), request, is_shake)
    plan = with_strength(screened, methods(plan, request, screened), request, sample.is_whole)
    if plan.is_learned:
        return with_lamps_judged(screened, plan, request)
    return replace(plan, hints=plan.hints._replace(watches_peaks=_may_cut_peaks(sample, plan, request)))


def plan_to_copy(sample: Sample, request: Request) -> Plan:
    """For `psf="none"`."""
    assert isinstance(request.psf, Psf)
    method, sensor = Method("itv", "admm", 0.0), Sensor("gaussian")
    return Plan(psf=request.psf, bounds=sample.bounds, sensor=sensor, method=method, rivals=(), findings=(_COPIED,))


def _may_cut_peaks(sample: Sample, plan: Plan, request: Request) -> bool:
    """A photo's highlights are meant to end at white."""
    origin = request.subject.origin
    may_have_peaks = origin is Origin.INSTRUMENT or (origin is Origin.UNKNOWN and len(sample.observed) == 1)
    return may_have_peaks and request.box is None and plan.psf.is_blur and request.runs_until_settled
