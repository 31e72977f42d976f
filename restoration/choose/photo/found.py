"""A plan with the blur that the picture shows: one PSF, or the rivals whose results are to be blended."""

from dataclasses import replace

from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import JUDGED_PIXELS, telling_crop
from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import quietest_sigma
from restoration.choose.photo.blur.candidates import Candidate, straight_motion
from restoration.choose.photo.blur.planes import luma
from restoration.choose.photo.blur.spectrum import SMALLEST_IMAGE
from restoration.choose.photo.contest import Contest, Finish, with_blur
from restoration.choose.photo.lamps import with_lamps_apart
from restoration.choose.photo.trials import PROMISING_IF_SLIGHT
from restoration.choose.plan import Plan
from restoration.choose.shared.sample import Sample
from restoration.model.problem import value_range
from restoration.psf.kernel import Unknown
from restoration.request import Request

_LEAST_STRUCTURE = 1.5  # The variance of blocks' means, over what noise alone gives them.
_COMPARABLE = 0.2  # Of a trail's length. A shorter rival undoes only the lens's own softness.
_VISIBLE_NOISE = 0.02  # Of the range. A sharp picture with more is denoised.
_HALVED_NOISE = 0.8  # At half the size, white noise is half as strong, and texture as strong as before.


def with_one_psf(screened: Tensor, plan: Plan, request: Request) -> tuple[Plan, bool]:
    """And whether it is a shake of any shape."""
    if request.psf is Unknown.MOTION:
        line = straight_motion(screened, plan.bounds[1] == 1, request.backend)
        return plan if line is None else replace(plan, psf=line.psf, motion=line.motion), False
    if reason := _why_no_blur_shows(screened):
        return _without_blur(screened, plan.saying(reason), request), False
    contest = Contest(screened, plan, request, may_blend=False, may_reduce=False)
    if (best := contest.heats.winner() or contest.heats.clearest_ink()) is None:
        return _without_blur(screened, plan.saying(_why_none_won(contest)), request), False
    return with_blur(plan, best), best.is_shake


def with_rivals(screened: Tensor, plan: Plan, request: Request, finish: Finish, sample: Sample) -> Plan:
    """A finished plan. A sample of several crops can show no blur that varies."""

    def alone(plan: Plan) -> Plan:
        return next(finish(screened, plan, False))

    def unjudged(shake: Candidate) -> Plan:
        return alone(with_blur(plan, shake._replace(psf=shake.psf.enlarged(contest.shrink))))

    if reason := _why_no_blur_shows(screened):
        return alone(_without_blur(screened, plan.saying(reason), request))
    contest = Contest(screened, plan, request, may_blend=True, may_reduce=sample.is_whole)
    finalists = contest.finalists(finish, may_vary=len(sample.parts) == 1)
    # The judge takes thin, bright trails for sharp detail, so it has no say on them.
    shake = contest.candidates.from_trails()
    if shake and contest.best_gain(_COMPARABLE * shake.psf.length) < PROMISING_IF_SLIGHT:
        return with_lamps_apart(unjudged(shake), request)
    winners = contest.winners(finalists)
    if not winners and (shake := contest.heats.clearest_ink()):
        return unjudged(shake)
    if not winners:
        return alone(_without_blur(screened, plan.saying(_why_none_won(contest)), request))
    leader = winners[0].with_method(contrast=contest.white)
    findings = *plan.findings, *leader.findings
    if contest.survey.has_soft_background and leader.psf.varies:
        findings += ("What is out of focus beside the sharp parts is taken to be meant.",)
    psf, steps = leader.psf.enlarged(contest.shrink), (*plan.steps, *contest.steps)
    return replace(leader, psf=psf, steps=steps, rivals=tuple(winners), findings=findings)


def _why_no_blur_shows(screened: Tensor) -> str | None:
    if min(screened.shape[2:]) < SMALLEST_IMAGE:
        return f"The picture is too small to show its blur, which takes {SMALLEST_IMAGE} pixels each way."
    plane = luma(telling_crop(screened, (1, 1, 1), JUDGED_PIXELS))
    if (
        plane.amin() == plane.amax()
        or 16 * functional.avg_pool2d(plane[None], 4).var() < _LEAST_STRUCTURE * plane.var()
    ):
        return "The picture is blank or only noise, so it shows no blur."
    return None


def _why_none_won(contest: Contest) -> str:
    survey = contest.survey
    if survey.has_clear_blur or survey.map.is_puzzled or survey.looks_shaken:
        return "No blur that was tried made the picture better; if it is blurred and you know the PSF, give it."
    if survey.has_soft_background:
        return "The picture is sharp already where it is in focus, and the rest is taken to be meant."
    return "The picture is sharp already."


def _without_blur(screened: Tensor, plan: Plan, request: Request) -> Plan:
    part = fill_missing(telling_crop(screened, (1, 1, 1), JUDGED_PIXELS))
    if request.finds_lam and plan.sensor.noise == "gaussian" and not _is_visibly_noisy(part):
        return replace(plan, rivals=()).saying("It comes back as it was.")
    return plan.saying("It is only denoised.")


def _is_visibly_noisy(image: Tensor) -> bool:
    sigma = quietest_sigma(image)
    if min(image.shape[2:]) < 2 or sigma <= _VISIBLE_NOISE * value_range(image):
        return False
    return quietest_sigma(functional.avg_pool2d(image, 2)) < _HALVED_NOISE * sigma
