"""Model selection: pure functions from scores to decisions. Nothing here sees an image or runs a network.

Hypotheses are ranked by the gain in PSNR that the gain predictor expects. Their support in the spectrum settles close
calls.
"""

from collections.abc import Sequence
from dataclasses import replace

from restoration.blind.budget import LONG_BLUR
from restoration.blind.constants import SAME_KERNEL
from restoration.blind.fitting.kernel_shape import similarity
from restoration.blind.records import ExpectedGain, Hypothesis, Kind, Screened, Tuned

MARGIN = 0.25  # dB. A smaller gain or lead is not worth the time of a further solve.
_LEAST_GAIN = 0.5  # dB. A cautious gain below this would hardly show, and too often turns out to be a loss.
CONCLUSIVE_GAIN = 4.0  # dB. A wrong kernel seldom gains this much, so no other need be looked for.
_CLOSE_CALL = 0.1  # Fraction of a large gain. A blur with few parameters may trail a free kernel by this much.
_CHANCE_SUPPORT = 0.02  # Nats per frequency. A free kernel that is fitted to a sharp photo has reached 0.014.
_CONVINCING_SUPPORT = 0.1  # Nats per frequency. With this much, the kernel's zeros are plain in the spectrum.
_COMPARABLE = 0.2  # Fraction of a kernel's length. A shorter one undoes only the lens's softness, and not that blur.


# Screening: which uniform hypothesis is best.


def deserves_trial(hypothesis: Hypothesis, screened: Sequence[Screened], looks_sharp: bool) -> bool:
    """Return whether to try a hypothesis. A shake that is much like an earlier kernel is not tried.

    In a photo that looks nearly sharp, the scene's own lines and repeats can pass for a motion. There a motion must
    show in the spectrum more than one that was fitted to a sharp photo can.
    """
    if looks_sharp and hypothesis.kind is not Kind.DEFOCUS and hypothesis.support <= _CHANCE_SUPPORT:
        return False
    earlier = (one.hypothesis.psf.centred() for one in screened if one.hypothesis.gamma == hypothesis.gamma)
    kernel = hypothesis.psf.centred()
    return hypothesis.kind is not Kind.SHAKE or all(similarity(kernel, other) < SAME_KERNEL for other in earlier)


def is_long(hypothesis: Hypothesis) -> bool:
    """Return whether a blur is so long that its ringing shows only at half size."""
    return hypothesis.psf.length > LONG_BLUR


def long_leader(screened: Sequence[Screened]) -> Screened | None:
    """Return the best hypothesis at half size, if that is a long one."""
    gains = {one: one.half_size for one in screened if one.half_size is not None}
    leader = max(gains, key=gains.__getitem__, default=None)
    return leader if leader and is_long(leader.hypothesis) else None


def leader(screened: Sequence[Screened]) -> Screened | None:
    """Return a long kernel that beats all others at half size, or else the best hypothesis at full size.

    A close call goes to the more plausible blur.
    """
    gains = {one: one.full_size for one in screened if one.full_size is not None}
    best = max(gains.values(), default=0)
    margins = {one: MARGIN if one.hypothesis.kind is Kind.SHAKE else max(MARGIN, _CLOSE_CALL * best) for one in gains}
    close = (one for one, gain in gains.items() if gain >= best - margins[one])
    return long_leader(screened) or max(close, key=lambda one: _plausibility(one.hypothesis), default=None)


def _plausibility(hypothesis: Hypothesis) -> tuple[bool, float]:
    """Return a sort key that ranks defocus in linear values highest, then other defocus, then motions by support.

    A shake's kernel has a free shape, so the support that it can reach by chance is subtracted.
    """
    if hypothesis.kind is Kind.DEFOCUS:
        return True, hypothesis.gamma is not None
    return False, hypothesis.support - _CHANCE_SUPPORT * (hypothesis.kind is Kind.SHAKE)


def is_screening_over(screened: Sequence[Screened]) -> bool:
    """Return whether some kernel is so good that the costlier estimators need not run."""
    return any(one.full_size is not None and one.full_size > CONCLUSIVE_GAIN for one in screened)


def to_refine(screened: Sequence[Screened]) -> list[Hypothesis]:
    """Return the leader if it is a shake, and unless that is conclusive, the best shake for encoded values too.

    A kernel for encoded values gains most by refinement, so it may still overtake the leader.
    """
    encoded = [one for one in screened if one.hypothesis.kind is Kind.SHAKE and one.hypothesis.gamma is None]
    chosen = dict.fromkeys([leader(screened), None if is_screening_over(screened) else leader(encoded)])
    return [one.hypothesis for one in chosen if one and one.hypothesis.kind is Kind.SHAKE]


def winner(screened: Sequence[Screened]) -> Hypothesis | None:
    """Return the leader if it gains enough. Defocus need not, as it rings until its strength has been tuned."""
    if (best := leader(screened)) is None:
        return None
    gain = max(one for one in (best.full_size, best.half_size) if one is not None)
    return best.hypothesis if gain >= MARGIN or best.hypothesis.kind is Kind.DEFOCUS else None


# Final selection: which tuned plans are solved and fused, if any.


def holds_everywhere(uniform: Tuned, supports: Sequence[float]) -> bool:
    """Return whether one kernel gains conclusively, and has support in each of several crops across the frame.

    A gain on each crop would prove less, because a kernel that is only roughly right gains too.
    """
    return uniform.gain > CONCLUSIVE_GAIN and min(supports) > 0


def is_hopeless(tuned: Tuned, earlier: Sequence[Tuned]) -> bool:
    """Return whether a plan lies so far behind an earlier one that no tuning would make up for it."""
    return any(one.gain > tuned.gain + CONCLUSIVE_GAIN for one in earlier)


def may_be_rotation(tuned: Sequence[Tuned]) -> bool:
    """Return whether the best plan so far is a camera rotation, or none gains enough to be used."""
    best = max(tuned, key=lambda one: one.gain, default=None)
    return best is None or best.gain < _LEAST_GAIN or best.hypothesis.kind is Kind.ROTATION


def with_known_transfer(tuned: Sequence[Tuned]) -> Tuned | None:
    """Return a plan with one kernel that fits so well that its transfer function must be the photo's.

    A field or a rough kernel proves nothing, as its own errors are larger than those of a wrong transfer function.
    """
    kernels = (one for one in tuned if not one.plan.psf.varies and one.hypothesis.support > _CHANCE_SUPPORT)
    return next((one for one in kernels if one.gain > CONCLUSIVE_GAIN / 2), None)


def shortlist(tuned: Sequence[Tuned]) -> list[Tuned]:
    """Return the plans that are worth a comparison, which gain at least half as much as the best.

    A kernel for encoded values that has no competitor, and is conclusive or plain in the spectrum, is trusted above the
    fusion network, whose correction would only soften its result. A kernel for linear values is never that exact.
    """
    kept = _in_the_running(tuned)
    if len(kept) != 1 or (only := kept[0]).plan.psf.varies or only.hypothesis.gamma:
        return kept
    is_trusted = only.gain > CONCLUSIVE_GAIN or _is_convincing_kernel(only.hypothesis)
    return [replace(only, plan=only.plan.with_method(logit_bias=2.0))] if is_trusted else kept


def _is_convincing_kernel(hypothesis: Hypothesis) -> bool:
    """Return whether the hypothesis is one kernel for the whole frame, whose zeros are plain in the spectrum."""
    return hypothesis.support > _CONVINCING_SUPPORT and not hypothesis.psf.varies


def _in_the_running(tuned: Sequence[Tuned]) -> list[Tuned]:
    least = max([MARGIN, *(one.gain / 2 for one in tuned)])
    return [one for one in tuned if one.gain >= least and not any(_supersedes(other, one) for other in tuned)]


def _supersedes(one: Tuned, other: Tuned) -> bool:
    """Return whether the other plan is a worse fit of the same blur, which would only spoil this one in a blend."""
    own, others = one.hypothesis, other.hypothesis
    is_clearer = own.support > max(_CONVINCING_SUPPORT, others.support)
    if is_clearer and not own.psf.varies and others.kind in (Kind.ROTATION, Kind.MAP):
        # The spectrum shows one kernel everywhere, so a field is kept only if it leads by the margin.
        return other.gain < one.gain + MARGIN
    # If the spectrum clearly shows a rotation, a single kernel only approximates it.
    is_approximation = is_clearer and own.kind is Kind.ROTATION and not others.psf.varies
    return other.gain < one.gain and (own.kind is others.kind or is_approximation)


def stands_alone(best: Hypothesis) -> bool:
    """Return whether the best result must not be blended with others.

    That holds for the blur of an object, whose still background any other result would deblur. It also holds for a
    uniform kernel that is plain in the spectrum. The fusion network can hardly tell fur or gravel from ringing, so
    there it would let a rougher result take over.
    """
    return best.kind is Kind.OBJECT or _is_convincing_kernel(best)


def prefers_blend(blend: ExpectedGain, without: ExpectedGain, needs_solve: bool) -> bool:
    """Return whether to add a further result to a blend, given the expected gains with it and without it.

    Results that are about equally good err in different ways, so a blend is preferred unless it clearly loses. It must
    clearly gain if the further plan has yet to be solved on the whole picture.
    """
    return blend.cautious > without.cautious + (MARGIN if needs_solve else -MARGIN)


def is_worth_it(gain: ExpectedGain, is_ordered: bool) -> bool:
    """Return whether to deblur the photo at all. `is_ordered` says that the user has asked for it with a region."""
    return gain.in_all >= MARGIN if is_ordered else gain.cautious >= _LEAST_GAIN


def overrules(unscored: Hypothesis, tuned: Sequence[Tuned]) -> bool:
    """Return whether to use a hypothesis that cannot be scored. It is used unless a blur of comparable length gains."""
    return all(one.plan.psf.length < _COMPARABLE * unscored.psf.length for one in _in_the_running(tuned))
