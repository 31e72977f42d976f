"""Model selection: pure functions from scores to decisions. Nothing here sees an image or runs a network.

These functions only choose among the blurs. Whether the photo is changed at all is decided by `is_worth_it` alone. Its
gain is calibrated; the others are the fusion network's raw predictions in dB.
"""

import math
from collections.abc import Sequence

from restoration.blind.budget import LONG_BLUR
from restoration.blind.constants import COLLAPSED, SAME_KERNEL, SMALL_AREA
from restoration.blind.fitting.kernel_shape import similarity
from restoration.blind.records import Facts, Hypothesis, Kind, Screened, Tuned, Usage
from restoration.choose.plan import Plan

MARGIN = 0.25  # dB. A photo is left as it is unless deblurring is likely to gain at least this.
CLOSE_CALL = 0.2  # dB. The network cannot tell gains apart that differ by less.
CLEAR_GAIN = 0.5  # dB. Nearly any photo can be made a little crisper, so only a larger gain or lead means something.
FAIR_GAIN = 2.8  # dB. A wrong kernel seldom gains this much on several crops.
CONCLUSIVE_GAIN = 4.2  # dB. A wrong kernel seldom gains this much even on one crop.
CONVINCING_SUPPORT = 0.1  # Nats per frequency. With this much, the kernel's zeros are plain in the spectrum.
_CHANCE_SUPPORT = 0.02  # Nats per frequency. A free kernel that is fitted to a sharp photo has reached 0.014.
_FREE_SHAPE = 0.85  # Fraction of its support that a free kernel is credited with. The rest may be the scene's own.
_COMPARABLE = 0.2  # Fraction of a kernel's length. A shorter one undoes only the lens's softness, and not that blur.
_SPOILT = 1.0  # dB. Refinement nearly always helps, so it is undone only if it loses this much.
_EDGE_COST = 8  # dB for each e-fold of the edges' area. Values from 3 to 12 did alike on generated shakes.
_WORTH_ANOTHER = 0.3  # Fraction of the pixels. A further result that leads on fewer blurs more than it improves.
# The fusion network sees only a neighbourhood of each pixel, so it underrates a kernel that is known to be right.
_CONFIRMED_BIAS = 2.0  # Added to the logit of that kernel's blending weight, where the photo's logit is 0.


# Screening: which uniform hypothesis is best.


def contenders(screened: Sequence[Screened]) -> list[Screened]:
    """Return the hypotheses that are worth a trial, the most plausible first.

    A free-shaped shake is left out if a more plausible kernel for the same kind of values is nearly the same.
    """
    kept: list[Screened] = []
    for one in sorted(screened, key=_plausibility, reverse=True):
        if one.hypothesis.kind is not Kind.SHAKE or not any(_are_alike(one.hypothesis, k.hypothesis) for k in kept):
            kept.append(one)
    return kept


def _are_alike(first: Hypothesis, second: Hypothesis) -> bool:
    return first.gamma == second.gamma and similarity(first.psf.centred(), second.psf.centred()) >= SAME_KERNEL


def _plausibility(one: Screened) -> float:
    """Return a rank that puts defocus first, and orders the motions by their support."""
    kind = one.hypothesis.kind
    return math.inf if kind is Kind.DEFOCUS else one.support * (_FREE_SHAPE if kind is Kind.SHAKE else 1)


def is_long(one: Screened) -> bool:
    """Return whether the kernel is too long to be assessed at full size."""
    return one.hypothesis.psf.length > LONG_BLUR


def half_size_merit(gain: float, edge_ratio: float) -> float:
    """Return a trial's gain less a cost for its edges. Part of a long shake can look right, but leaves more edges."""
    return gain - _EDGE_COST * math.log(edge_ratio or 1)


def half_size_leader(pool: Sequence[Screened]) -> Screened | None:
    """Return the best of the contenders that have a trial at half size, or None if none has."""
    merits = {one: half_size_merit(*one.half_size) for one in pool if one.half_size}
    return max(merits, key=merits.__getitem__, default=None)


def long_leader(pool: Sequence[Screened], facts: Facts) -> Screened | None:
    """Return a long kernel that wins at half size. It needs no trial at full size, which would not see its ringing."""
    leader = half_size_leader(pool)
    return leader if leader and is_long(leader) and facts.may_have_long_blur else None


def screening_leader(screened: Sequence[Screened], facts: Facts) -> Screened | None:
    """Return the contender with the highest gain. A close call goes to the more plausible."""
    pool = contenders(screened)
    gains = {one: one.full_size.gain for one in pool if one.full_size}
    if facts.is_slight:  # A scene's straight lines can pass for motion, so it must show in the spectrum too.
        gains = {one: gain for one, gain in gains.items() if _plausibility(one) > _CHANCE_SUPPORT}
    close = (one for one, gain in gains.items() if gain >= max(gains.values()) - CLOSE_CALL)
    return long_leader(pool, facts) or next(close, None)


def is_screening_over(screened: Sequence[Screened], facts: Facts) -> bool:
    """Return whether the leader is so good that the costlier estimators need not run."""
    leader = screening_leader(screened, facts)
    if leader is None or leader.full_size is None or is_long(leader):
        return False
    if leader.hypothesis.kind is Kind.DEFOCUS and leader.full_size.gain > CONCLUSIVE_GAIN:
        return True
    is_supported = leader.support > CONVINCING_SUPPORT and not facts.is_document
    return is_supported and leader.full_size.gain > sufficient_gain(facts)


def sufficient_gain(facts: Facts) -> float:
    """Return the gain above which a hypothesis may end the search."""
    return FAIR_GAIN if facts.budget.stops_early else CONCLUSIVE_GAIN


def to_refine(screened: Sequence[Screened], facts: Facts) -> Screened | None:
    """Return the best kernel for encoded values if it is a shake, and leads or could still overtake the leader.

    A document's kernel has its own prior, which refinement lacks. Refinement also assumes that the noise is equally
    strong everywhere, which in linear values it is not.
    """
    leader = screening_leader(screened, facts)
    encoded = screening_leader([one for one in screened if one.hypothesis.gamma is None], facts)
    if leader is None or encoded is None or encoded.hypothesis.kind is not Kind.SHAKE or facts.is_document:
        return None
    is_in_reach = encoded.full_size and leader.full_size and leader.full_size.gain < FAIR_GAIN
    return encoded if encoded is leader or is_in_reach else None


def after_refinement(leader: Screened, start: Screened, refined: Screened) -> Screened:
    """Return the refined kernel, unless it has collapsed or its trial is worse than the leader's.

    If the leader itself was refined, the trial must be much worse.
    """
    if refined.hypothesis.psf.length < COLLAPSED * start.hypothesis.psf.length:
        return leader
    allowance = _SPOILT if start is leader else 0
    is_worse = leader.full_size and refined.full_size and refined.full_size.gain <= leader.full_size.gain - allowance
    return leader if is_worse else refined


def is_worth_tuning(leader: Screened) -> bool:
    """Return whether the leader gains at all. Defocus need not, as it rings until its strength has been tuned."""
    return leader.full_size is None or leader.full_size.gain > 0 or leader.hypothesis.kind is Kind.DEFOCUS


# Final selection: which tuned plans are solved and fused.


def accepted(tuned: Sequence[Tuned]) -> list[Tuned]:
    """Return the plans that stay in the running.

    Each must reach the gain that those before it require, and must not lie clearly behind any confirmed one.
    """
    least = max((one.gain - CLEAR_GAIN for one in tuned if one.is_confirmed), default=-math.inf)
    return [one for index, one in enumerate(tuned) if one.gain >= max(required_gain(tuned[:index]), least)]


def required_gain(earlier: Sequence[Tuned]) -> float:
    """Return the gain that a further plan must reach. Blending a lesser one with a confirmed one would only blur it."""
    return max((max(one.gain, CONCLUSIVE_GAIN) for one in earlier if one.is_confirmed), default=-math.inf)


def is_confirmed(tuned: Sequence[Tuned]) -> bool:
    """Return whether some plan gains much on the first crop, and suits any others that the budget allows."""
    return any(one.is_confirmed for one in tuned)


def shortlist(tuned: Sequence[Tuned]) -> list[Plan]:
    """Return the plans whose results are to be compared pixel by pixel, each with its logit bias."""
    if not (kept := accepted(tuned)):
        return []
    first, best_gain = kept[0], max(one.gain for one in kept)
    # The network can hardly tell fur or gravel from ringing, so it underrates a right kernel there. Spectra do not.
    is_plain = first.shows_everywhere and best_gain < first.gain + CLOSE_CALL
    if is_plain or (len(kept) == 1 and first.is_confirmed and not first.plan.psf.varies):
        # A kernel for linear values has not been refined, so it is not trusted above the fusion network's verdict.
        return [first.plan if first.hypothesis.gamma else first.plan.with_method(logit_bias=_CONFIRMED_BIAS)]
    last = kept[-1]
    # If another plan gains fairly and twice as much as one for a single object, the blur is not that object's alone.
    if last.hypothesis.kind is Kind.OBJECT and last.gain < best_gain / 2 and best_gain > FAIR_GAIN:
        return [one.plan for one in kept[:-1]]
    # Where one blurred object leads clearly, the other plans would only add ringing around its outline.
    if last.hypothesis.kind is Kind.OBJECT and all(last.gain > one.gain + CLEAR_GAIN for one in kept[:-1]):
        return [last.plan]
    return [one.plan for one in kept]


def to_fuse(usages: Sequence[Usage], facts: Facts) -> list[int]:
    """Return the indices of the shortlisted plans to solve and fuse, the most used first.

    A plan whose result leads at hardly any pixel is dropped. Estimated kernels differ by a shift, so a further result
    blurs the first unless it leads over much of the frame.
    """
    ranked = sorted(range(len(usages)), key=lambda index: -usages[index].mean_weight)
    used = [index for index in ranked if usages[index].lead > SMALL_AREA]
    # Where no result is clearly right, their mean beats each of them.
    keeps_all = facts.budget.compares_whole and max(one.mean_weight for one in usages) < 0.5
    kept = [index for index in used if keeps_all or index == used[0] or usages[index].lead > _WORTH_ANOTHER]
    return kept[: facts.budget.max_solves]


def is_worth_it(expected_gain: float) -> bool:
    """Return whether a deblurring with this calibrated gain in dB is worth the risk of changing the photo."""
    return expected_gain >= MARGIN


def overrules(unscored: Hypothesis, tuned: Sequence[Tuned]) -> bool:
    """Return whether to use a hypothesis that cannot be scored.

    It is used unless an accepted plan gains clearly with a kernel of at least `_COMPARABLE` times its length.
    """
    alike = (one for one in accepted(tuned) if one.plan.psf.length >= _COMPARABLE * unscored.psf.length)
    return all(one.gain < CLEAR_GAIN for one in alike)
