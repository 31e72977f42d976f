"""Choosing one regularization weight for all the frames of a time-lapse."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.choose.plan import Plan
from restoration.choose.shared.photons import darkest
from restoration.request import Request
from restoration.steps.padding import is_blank, without_padding

_MOST_FADING = 20  # λ is raised by at most this factor, so that a nearly empty frame does not smooth away the others.


def suited_to_faintest(plan: Plan, request: Request, frames: Sequence[Sequence[Tensor]]) -> Plan:
    """Return the plan with λ raised from what suits the brightest of some frames to what suits the faintest.

    Each frame is a list of crops. At the bright frame's λ, a faint frame's noise would be fitted and would take light
    from its spots. The λ that a frame needs is inversely proportional to its contrast.
    """
    if len(frames) > 1 and request.offset is None and request.box is None and plan.sensor.offset:
        plan = _with_lowest_offset(plan, [crop for crops in frames for crop in crops if not is_blank(crop)])
    if len(frames) < 2 or not request.finds_lam or plan.method.solver != "multiplicative":
        return plan
    # A frame that the camera dropped has no contrast, and no say.
    contrasts = [contrast for crops in frames if (contrast := max(map(_contrast, crops))) > 0]
    if not contrasts:
        return plan
    fading = max(contrasts) / max(min(contrasts), max(contrasts) / _MOST_FADING)
    return plan.with_method(lam=fading * plan.method.lam)


def _with_lowest_offset(plan: Plan, crops: list[Tensor]) -> Plan:
    """Return the plan with an estimated dark level that no frame lies below, since the result is clipped to it."""
    offset = min([plan.sensor.offset, *(darkest(without_padding(crop)) for crop in crops)])
    return replace(plan, bounds=(min(plan.bounds[0], max(offset, 0.0)), plan.bounds[1])).with_sensor(offset=offset)


def _contrast(crop: Tensor) -> float:
    usual, bright = quantiles(without_padding(crop), 0.5, 0.9999)
    return bright - usual
