"""The entry points of blind deblurring. Each takes a plan without a PSF, and returns one that says what to do."""

from dataclasses import replace

from threadpoolctl import threadpool_limits
from torch import Tensor

from restoration.arrays.crops import ANALYSIS_PIXELS, informative_crop
from restoration.arrays.missing import any_missing
from restoration.blind import messages, scoring, search, selection
from restoration.blind.budget import MIN_SIDE
from restoration.blind.comparison import compare
from restoration.blind.constants import NOTICEABLE_AREA
from restoration.blind.estimators import Round, linear_motion
from restoration.blind.evidence.grey import luma
from restoration.blind.evidence.noise import is_only_noise
from restoration.blind.evidence.scene import Evidence, gather_evidence
from restoration.blind.messages import NoBlur
from restoration.blind.prediction import gain_of_denoising
from restoration.blind.records import Transfer
from restoration.blind.settings.completion import complete_plan
from restoration.blind.settings.highlights import with_highlight_steps
from restoration.choose.plan import Action, Plan
from restoration.choose.shared.sample import Sample
from restoration.learned.denoising import USUAL_STRENGTHS
from restoration.psf.kernel import Unknown
from restoration.request import Request


def plan_blind_deblurring(screened: Tensor, plan: Plan, request: Request, sample: Sample) -> Plan:
    """Return a complete plan for a photo: fuse the results of the best hypotheses, or remove no blur.

    `screened` is the sample's (channels, 1, height, width) image after the plan's own steps.
    """
    if reason := _why_no_blur_can_show(screened):
        return complete_plan(screened, _without_blur(screened, plan, request, sample, reason), request, sample)
    # SciPy's small products would wake its own threads, which then spin on the cores that torch's threads need.
    with threadpool_limits(1, "blas"):
        evidence = gather_evidence(screened, plan, request, sample, may_add_steps=True)
        scores = search.tune_all(evidence, search.screen_uniform(evidence))
        for unscored in search.proposals(evidence, scores, Round.UNSCORED):
            if selection.overrules(unscored, scores.tuned):
                plan = scoring.with_hypothesis(plan, replace(unscored, psf=unscored.psf.enlarged(evidence.reduction)))
                return with_highlight_steps(complete_plan(screened, plan, request, sample), request)
        if shortlist := selection.shortlist(scores.tuned):
            plans, gain = compare(evidence, shortlist)
            if selection.is_worth_it(gain, is_ordered=request.region is not None):
                fusion = _fusion_of(plans, plan, evidence).with_method(share=gain.share)
                return replace(fusion, expected_gain=gain.in_all)
        if plan.sensor.is_noisy:
            plan = _denoising_if_it_gains(plan, evidence)
    plan = _without_blur(screened, plan, request, sample, _why_none_was_chosen(evidence))
    return complete_plan(screened, plan, request, sample)


def with_single_psf(screened: Tensor, plan: Plan, request: Request, sample: Sample) -> tuple[Plan, Transfer]:
    """Return the plan with one estimated PSF and nothing tuned, and what is left to do about its transfer function.

    This serves a request whose model rules out fusion, and `psf="motion:auto"`.
    """
    if request.psf is Unknown.MOTION:
        return with_linear_motion(screened, plan, request), Transfer.TEST
    if reason := _why_no_blur_can_show(screened):
        return _without_blur(screened, plan, request, sample, reason), Transfer.TEST
    with threadpool_limits(1, "blas"):
        evidence = gather_evidence(screened, plan, request, sample, may_add_steps=False)
        scores = search.screen_uniform(evidence)
    if scores.winner:
        return scoring.with_hypothesis(plan, scores.winner), scores.winner.transfer
    return _without_blur(screened, plan, request, sample, _why_none_was_chosen(evidence)), Transfer.TEST


def with_linear_motion(screened: Tensor, plan: Plan, request: Request) -> Plan:
    """Return the plan with the straight motion that the image shows. If it shows none, warn and return the plan."""
    with threadpool_limits(1, "blas"):
        line = linear_motion.find_only_line(screened, plan.bounds[1] == 1, request.backend)
    return plan if line is None else replace(plan, psf=line.psf, motion=line.motion)


def _fusion_of(components: list[Plan], plan: Plan, evidence: Evidence) -> Plan:
    """Return the plan that fuses these. It reports the first component's settings, with its PSF at full size."""
    first = components[0].with_method(contrast=evidence.white)
    fusion = replace(
        first,
        action=Action.FUSE,
        denoising=plan.denoising,
        components=tuple(components),
        psf=first.psf.enlarged(evidence.reduction),
        steps=(*plan.steps, *evidence.steps),
        findings=(*plan.findings, *first.findings),
    )
    blurs = evidence.map
    keeps_defocus = evidence.has_intentional_blur and blurs.area(blurs.is_defocus & blurs.is_detected) > NOTICEABLE_AREA
    return fusion.saying(messages.BACKGROUND_KEPT) if keeps_defocus and first.psf.varies else fusion


def _denoising_if_it_gains(plan: Plan, evidence: Evidence) -> Plan:
    """Return the plan of a photo that seems noisy, without its denoising if that is expected to do harm.

    A fine texture can pass for noise, and pixel art for JPEG blocks. A strength that the user has set is obeyed.
    """
    gain, request = gain_of_denoising(evidence), evidence.request
    if gain > -selection.MARGIN or not request.finds_lam or request.noise_reduction != USUAL_STRENGTHS:
        return replace(plan, expected_gain=gain)
    findings = tuple(step.finding for step in plan.steps if step.finding)
    return replace(plan, denoising=None, findings=findings).with_sensor(is_noisy=False)


def _why_no_blur_can_show(screened: Tensor) -> NoBlur | None:
    if min(screened.shape[2:]) < MIN_SIDE:
        return NoBlur.TOO_SMALL
    return NoBlur.BLANK if is_only_noise(luma(informative_crop(screened, (1, 1, 1), ANALYSIS_PIXELS))) else None


def _why_none_was_chosen(evidence: Evidence) -> NoBlur:
    if evidence.has_clear_blur or evidence.map.is_inconclusive or evidence.has_mostly_motion:
        return NoBlur.NOT_FOUND
    return NoBlur.INTENTIONAL if evidence.has_intentional_blur else NoBlur.SHARP


def _without_blur(screened: Tensor, plan: Plan, request: Request, sample: Sample, reason: NoBlur) -> Plan:
    """Return a plan that copies the picture, or one that only denoises it if it is noisy or λ was given."""
    needs_denoising = not request.finds_lam or plan.sensor.noise != "gaussian" or plan.sensor.is_noisy
    if any(step.finding for step in plan.steps):
        return plan if needs_denoising and plan.denoising is None else replace(plan, action=Action.APPLY_STEPS)
    if needs_denoising:
        return plan.saying(messages.DENOISED.format(reason.value))
    # The pixels outside a region's mask are hidden from the search, but they are not missing.
    has_gaps = (request.region is None or request.region.mask is None) and any(map(any_missing, sample.parts))
    message = messages.FILLED if has_gaps else messages.UNCHANGED
    return replace(plan, action=Action.COPY).saying(message.format(reason.value))
