"""One strength for all the frames of a time-lapse."""

from collections.abc import Sequence

from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.choose.plan import Plan
from restoration.request import Request

_MOST_FADING = 20  # A frame that is fainter still, or blank, must not smooth away what the others show.


def suited_to_faintest(plan: Plan, request: Request, frames: Sequence[Sequence[Tensor]]) -> Plan:
    """From the plan for the brightest of some frames, each given by its crops.

    At that λ a faint frame's noise is fitted, and takes light from its spots. The λ that a frame needs goes inversely
    as its contrast.
    """
    if len(frames) < 2 or not request.finds_lam or plan.method.solver != "multiplicative":
        return plan
    contrasts = [max(map(_contrast, crops)) for crops in frames]
    if not max(contrasts) > 0:
        return plan
    fading = max(contrasts) / max(min(contrasts), max(contrasts) / _MOST_FADING)
    return plan.with_method(lam=fading * plan.method.lam)


def _contrast(crop: Tensor) -> float:
    usual, bright = quantiles(crop, 0.5, 0.9999)
    return bright - usual
