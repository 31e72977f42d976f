"""Choosing the box from the data."""

import math

from torch import Tensor

from osga_torch.box import Box
from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import estimate_sigma

UNIT = Box(0.0, 1.0)
_OVERSHOOT = 5.5  # Noise carries one pixel in fifty million further than this many σ.


def choose_box(observed: Tensor) -> Box:
    """[0, 1] if only noise leaves it; else non-negative, or open for data that is plainly signed."""
    low, high = (value.item() for value in fill_missing(observed).aminmax())
    if low >= 0 and high <= 1:
        return UNIT
    noise = _OVERSHOOT * estimate_sigma(observed)
    # Texture passes for noise, so a large share of the pixels outside a limit overrules the estimate.
    if low < 0 and (low < -noise or (observed < 0).sum() > 0.4 * observed.numel()):
        return Box(-math.inf, math.inf)
    if high > 1 and (high > 1 + min(noise, 1) or (observed > 1.05).sum() > 0.1 * observed.numel()):
        return Box(0.0, math.inf)
    return UNIT


def enclosing(boxes: list[tuple[float, float]]) -> tuple[float, float]:
    return min(lower for lower, _ in boxes), max(upper for _, upper in boxes)
