"""Scores hypotheses by trial deconvolution. Screening is quick and untuned; tuning scores a complete plan."""

from collections.abc import Sequence
from dataclasses import replace

from restoration.blind import selection
from restoration.blind.constants import NOTICEABLE_AREA, SLIGHT_BLUR
from restoration.blind.evidence.grey import grey_under
from restoration.blind.evidence.scene import Evidence
from restoration.blind.evidence.spectrum import spectrum_of
from restoration.blind.fitting.pyramid import refitted
from restoration.blind.records import Hypothesis, Kind, Screened, Transfer, Tuned
from restoration.blind.selection import CLEAR_GAIN, CONCLUSIVE_GAIN, CONVINCING_SUPPORT, FAIR_GAIN
from restoration.blind.settings.completion import complete_plans
from restoration.blind.settings.transfer import transfer_to_try
from restoration.blind.trials import trial_crop, try_kernel, try_plan
from restoration.choose.plan import Plan
from restoration.psf.kernel import normalised
from restoration.steps.still import Spared

_MAX_DOUBLINGS = 2  # Count. A kernel that needs a still stronger prior restores nothing.
_TV_BONUS = 4.0  # dB. The network underrated TV's results by this much, on average over 17 generated documents.


def with_support(evidence: Evidence, hypothesis: Hypothesis) -> Screened:
    """Return a uniform hypothesis with its support in the spectrum, and no trials yet."""
    assert evidence.spectrum is not None  # Without one, no uniform hypothesis is proposed.
    return Screened(hypothesis, evidence.spectrum.support(hypothesis.psf.centred()))


def screen(evidence: Evidence, screened: Sequence[Screened]) -> tuple[Screened, ...]:
    """Return the hypotheses with those trials added that selection needs in order to name a leader.

    If there are several contenders and any is long, all are compared at half size. Unless a long one wins there, trials
    at full size follow.
    """
    pool = selection.contenders(screened)
    if len(pool) > 1 and any(map(selection.is_long, pool)):
        screened = [_tried_at_half_size(evidence, one) if one in pool else one for one in screened]
        pool = selection.contenders(screened)
        if selection.long_leader(pool, evidence.facts):
            return tuple(screened)
        pool = [one for one in pool if one is selection.half_size_leader(pool) or not selection.is_long(one)]
    return tuple(tried_at_full_size(evidence, one) if one in pool else one for one in screened)


def tried_at_full_size(evidence: Evidence, one: Screened) -> Screened:
    """Return the hypothesis with its trial at full size."""
    return replace(one, full_size=one.full_size or try_kernel(evidence, one.hypothesis.psf, one.hypothesis.gamma))


def _tried_at_half_size(evidence: Evidence, one: Screened) -> Screened:
    psf, gamma = one.hypothesis.psf.enlarged(0.5), one.hypothesis.gamma
    return replace(one, half_size=one.half_size or try_kernel(evidence, psf, gamma, reduction=2))


def with_hypothesis(plan: Plan, hypothesis: Hypothesis) -> Plan:
    """Return the plan with the hypothesis's PSF, transfer function, steps and message."""
    plan = replace(plan, psf=hypothesis.psf, motion=hypothesis.motion, steps=(*plan.steps, *hypothesis.steps))
    return plan.with_sensor(gamma=hypothesis.gamma or plan.sensor.gamma).saying(f"Removed {hypothesis.description}.")


def tune(evidence: Evidence, hypothesis: Hypothesis, earlier: Sequence[Tuned]) -> Tuned:
    """Return the hypothesis with the prior, transfer function and strength that gain most, and with its scores.

    Where both TV and the learned prior are tried, TV's gain counts `_TV_BONUS` more in the choice between them. The
    gain that is returned never includes that bonus.
    """
    required = selection.required_gain(earlier)
    start, results = with_hypothesis(evidence.plan, hypothesis), []
    for plan in complete_plans(evidence.image, start, evidence.request, evidence.sample, hypothesis.transfer):
        plan, gain = _best_transfer(evidence, plan, hypothesis)
        results.append(_best_strength(evidence, plan, gain) if gain >= required else (plan, gain))
    plan, gain = max(results, key=lambda result: result[1] + (0 if result[0].is_learned else _TV_BONUS))
    if hypothesis.kind is Kind.OBJECT or gain < required:
        return Tuned(hypothesis, plan, gain)
    plan = _with_sharp_areas_protected(evidence, plan)
    is_confirmed = gain > selection.sufficient_gain(evidence.facts) and all(
        _suits_crop(evidence, plan, place) for place in range(1, evidence.budget.crops)
    )
    shows_everywhere = gain > CLEAR_GAIN and _shows_everywhere(evidence, hypothesis)
    return Tuned(hypothesis, plan, gain, is_confirmed, shows_everywhere)


def _best_transfer(evidence: Evidence, plan: Plan, hypothesis: Hypothesis) -> tuple[Plan, float]:
    """Return the plan, with or without a transfer function, and its gain.

    `settings.transfer` has made a first choice, by how well each model predicts hidden pixels. A field's own errors
    swamp that test, so for a field the transfer function is tried here. One that the test chose for a single kernel is
    dropped if the result is clearly better without it.
    """
    gain, transfer = try_plan(evidence, plan), transfer_to_try(plan, evidence.request)
    if transfer is None or hypothesis.transfer is Transfer.KEEP:
        return plan, gain
    if plan.sensor.gamma is not None and plan.is_learned:
        other = replace(plan, psf=hypothesis.psf).with_sensor(gamma=None)
    elif plan.sensor.gamma is None and plan.psf.varies:
        other = plan.with_sensor(gamma=transfer)
    else:
        return plan, gain
    other_gain = try_plan(evidence, other)
    return (other, other_gain) if other_gain > gain + CLEAR_GAIN else (plan, gain)


def _best_strength(evidence: Evidence, plan: Plan, gain: float) -> tuple[Plan, float]:
    """Double the learned prior's noise level while that clearly gains. A worse kernel needs more."""
    if not (plan.is_learned and evidence.request.finds_lam):
        return plan, gain
    for _ in range(_MAX_DOUBLINGS):
        stronger = plan.with_method(sigma=2 * plan.method.sigma)
        if gain > CONCLUSIVE_GAIN or (stronger_gain := try_plan(evidence, stronger)) < gain + CLEAR_GAIN:
            break
        plan, gain = stronger, stronger_gain
    return plan, gain


def _with_sharp_areas_protected(evidence: Evidence, plan: Plan) -> Plan:
    """Add a step that keeps the surely sharp cells unchanged, if they hold a noticeable share of the detail.

    Fewer such cells may be the segmentation's mistakes, and under a very short blur any cell can look sharp.
    """
    cells = evidence.segmentation
    if plan.psf.length < SLIGHT_BLUR * cells.reduction or cells.sharp_share < NOTICEABLE_AREA:
        return plan
    return plan.with_step(Spared(cells.blur_mask.round(2).tolist(), cells.cell))


def _suits_crop(evidence: Evidence, plan: Plan, place: int) -> bool:
    """Return whether the plan gains fairly on that crop, or gains as much as a kernel fitted to that crop does."""
    gain = try_plan(evidence, plan, place)
    if gain >= FAIR_GAIN:
        return True
    if gain <= 0 or plan.psf.varies:
        return False
    # The crop may simply have little to gain. If so, a kernel that is fitted to it does no better.
    crop = trial_crop(evidence, max(plan.psf.shape), place=place)[1]
    grey = grey_under(plan.sensor.gamma, crop, evidence.can_clip)
    local = normalised(refitted(plan.psf.centred(), grey, evidence.request.backend))
    local = replace(local, error=plan.psf.error, is_estimated=True)
    return try_plan(evidence, replace(plan, psf=local), place) < gain + CLEAR_GAIN


def _shows_everywhere(evidence: Evidence, hypothesis: Hypothesis) -> bool:
    """Return whether a motion is plain in the spectrum of a small picture, and shows in that of each quarter too."""
    if hypothesis.kind not in (Kind.SHAKE, Kind.PARAMETRIC) or not evidence.budget.compares_whole:
        return False
    if with_support(evidence, hypothesis).support <= CONVINCING_SUPPORT:
        return False
    quarters = (spectrum_of(part) for half in evidence.grey.values.chunk(2) for part in half.chunk(2, 1))
    return all(one and one.support(hypothesis.psf.centred()) > CONVINCING_SUPPORT / 2 for one in quarters)
