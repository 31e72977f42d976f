"""Scores hypotheses by trial deconvolution. Screening is quick and untuned; tuning scores a complete plan."""

import itertools
import statistics
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from restoration.blind import selection
from restoration.blind.constants import NOTICEABLE_AREA, SLIGHT_BLUR
from restoration.blind.evidence.grey import luma
from restoration.blind.evidence.scene import Evidence
from restoration.blind.evidence.spectrum import spectrum_of
from restoration.blind.records import Hypothesis, Kind, Screened, Transfer, Tuned
from restoration.blind.selection import CONCLUSIVE_GAIN, MARGIN
from restoration.blind.settings.completion import complete_plans
from restoration.blind.settings.transfer import transfer_to_try
from restoration.blind.trials import trial_windows, try_kernel, try_plan
from restoration.choose.plan import Plan
from restoration.psf.kernel import Psf
from restoration.psf.shapes import Array
from restoration.steps.halos import DarkHalos
from restoration.steps.still import Spared
from restoration.steps.streaks import Streaks

_MAX_DOUBLINGS = 2  # Count. A kernel that needs a still stronger prior restores nothing.


def with_support(evidence: Evidence, hypothesis: Hypothesis) -> Hypothesis:
    """Return the hypothesis with its support in the spectrum."""
    if hypothesis.psf.varies:
        return replace(hypothesis, support=_support_of_field(evidence, hypothesis.psf))
    spectrum = evidence.spectrum
    return replace(hypothesis, support=spectrum.support(hypothesis.psf.centred()) if spectrum else 0.0)


def _support_of_field(evidence: Evidence, field: Psf) -> float:
    """Return the mean support over the quarters of the field's trial crop, each under its own kernel."""
    window = trial_windows(evidence, max(field.shape))[0]
    grey, field = luma(evidence.as_taken[:, *window]).cpu(), field.within(window, evidence.image.shape[1:])
    supports = []
    for quarter in itertools.product(*((slice(0, size // 2), slice(size // 2, size)) for size in grey.shape)):
        kernel = field.within((slice(0, 1), *quarter), (1, *grey.shape)).at_centre().centred()
        supports.append(_support_in(grey[quarter], kernel))
    return statistics.fmean(supports)


def _support_in(grey: Tensor, kernel: Array) -> float:
    return spectrum.support(kernel) if (spectrum := spectrum_of(grey)) else 0.0


def screen(evidence: Evidence, screened: Sequence[Screened]) -> list[Screened]:
    """Return the hypotheses with those trials added that selection needs in order to name a leader.

    If any is long, all are tried at half size. Unless a long one wins there, the others are tried at full size.
    """

    def at_half_size(one: Screened) -> Screened:
        return replace(one, half_size=try_kernel(evidence, one.hypothesis, 2)) if one.half_size is None else one

    def at_full_size(one: Screened) -> Screened:
        is_due = one.full_size is None and not selection.is_long(one.hypothesis)
        return replace(one, full_size=try_kernel(evidence, one.hypothesis, 1)) if is_due else one

    if any(selection.is_long(one.hypothesis) for one in screened):
        screened = list(map(at_half_size, screened))
    return list(screened if selection.long_leader(screened) else map(at_full_size, screened))


def with_hypothesis(plan: Plan, hypothesis: Hypothesis) -> Plan:
    """Return the plan with the hypothesis's PSF, transfer function, steps and message."""
    plan = replace(plan, psf=hypothesis.psf, motion=hypothesis.motion, steps=(*plan.steps, *hypothesis.steps))
    return plan.with_sensor(gamma=hypothesis.gamma or plan.sensor.gamma).saying(f"Removed {hypothesis.description}.")


def tune(evidence: Evidence, hypothesis: Hypothesis, earlier: Sequence[Tuned]) -> Tuned:
    """Return the hypothesis with the prior, transfer function and strength that gain most.

    A plan that lies hopelessly behind an earlier one is left as it starts, to save time. So is the transfer
    function of a field, once an earlier plan has shown what it is.
    """
    if hypothesis.psf.varies and (model := selection.with_known_transfer(earlier)):
        hypothesis = replace(hypothesis, gamma=model.plan.sensor.gamma, transfer=Transfer.KEEP)
    start, options = with_hypothesis(evidence.plan, hypothesis), []
    for plan in complete_plans(evidence.image, start, evidence.request, evidence.sample, hypothesis.transfer):
        option = _tried(evidence, hypothesis, plan)
        if not selection.is_hopeless(option, earlier):
            option = _with_best_strength(evidence, _with_best_transfer(evidence, option))
        options.append(option)
    best = max(options, key=lambda one: one.gain)
    plan = _without_halos(evidence, best.plan) if hypothesis.kind is Kind.DEFOCUS else best.plan
    return best if hypothesis.kind is Kind.OBJECT else replace(best, plan=_sparing_sharp_areas(evidence, plan))


def supports_across_frame(evidence: Evidence, uniform: Tuned) -> list[float]:
    """Return one kernel's support in the spectrum of each trial crop."""
    kernel, windows = uniform.plan.psf.centred(), trial_windows(evidence, max(uniform.plan.psf.shape))
    return [_support_in(luma(evidence.as_taken[:, *window]), kernel) for window in windows]


def averaged_across_frame(evidence: Evidence, uniform: Tuned, supports: Sequence[float]) -> Tuned:
    """Return one kernel with its mean gain and support over all trial crops.

    The kernel was fitted around the first crop, so there it does as well as a field even if the blur varies.
    """
    hypothesis, plan = uniform.hypothesis, uniform.plan
    elsewhere = (try_plan(evidence, hypothesis, plan, place) for place in range(1, len(supports)))
    gain = statistics.fmean([uniform.gain, *elsewhere])
    return Tuned(replace(hypothesis, support=statistics.fmean(supports)), plan, gain)


def _tried(evidence: Evidence, hypothesis: Hypothesis, plan: Plan) -> Tuned:
    return Tuned(hypothesis, plan, try_plan(evidence, hypothesis, plan))


def _with_best_transfer(evidence: Evidence, tuned: Tuned) -> Tuned:
    """Try the plan with and without a transfer function.

    `settings.transfer` has made a first choice, by how well each model predicts hidden pixels. A PSF's own errors can
    swamp that test, so the other choice is solved too, and the one with the higher predicted gain is kept.
    """
    plan, transfer = tuned.plan, transfer_to_try(tuned.plan, evidence.request)
    if transfer is None or not plan.is_learned or tuned.hypothesis.transfer is Transfer.KEEP:
        return tuned
    if plan.sensor.gamma is not None:
        other = replace(plan, psf=tuned.hypothesis.psf).with_sensor(gamma=None)
    elif Streaks() in plan.steps or tuned.hypothesis.kind is Kind.DEFOCUS:
        # The highlight steps work on encoded values. The defocus estimator proposes its own kernel for linear values.
        return tuned
    else:
        other = plan.with_sensor(gamma=transfer)
    return max(tuned, _tried(evidence, tuned.hypothesis, other), key=lambda one: one.gain)


def _with_best_strength(evidence: Evidence, tuned: Tuned) -> Tuned:
    """Double the learned prior's noise level while that gains. A worse kernel needs more."""
    for _ in range(_MAX_DOUBLINGS if tuned.plan.is_learned and evidence.request.finds_lam else 0):
        if tuned.gain > CONCLUSIVE_GAIN:
            break
        challenger = _tried(evidence, tuned.hypothesis, tuned.plan.with_method(sigma=2 * tuned.plan.method.sigma))
        if challenger.gain <= tuned.gain + MARGIN:
            break
        tuned = challenger
    return tuned


def _without_halos(evidence: Evidence, plan: Plan) -> Plan:
    """Add a step against dark halos if the plan deconvolves linear values.

    A document gets none. Blur merges its letters into an even grey, so their restored strokes would pass for halos.
    """
    if plan.sensor.gamma is None or evidence.text is not None:
        return plan
    return plan.with_step(DarkHalos(round(plan.psf.length / 2)))


def _sparing_sharp_areas(evidence: Evidence, plan: Plan) -> Plan:
    """Add a step that keeps the surely sharp cells unchanged, if they hold a noticeable share of the detail.

    Fewer such cells may be the segmentation's mistakes, and under a very short blur any cell can look sharp.
    """
    cells = evidence.segmentation
    if plan.psf.length < SLIGHT_BLUR * cells.reduction or cells.sharp_share < NOTICEABLE_AREA:
        return plan
    return plan.with_step(Spared(cells.blur_mask.round(2).tolist(), cells.cell))
