"""Choosing the bounds of the solution from the data."""

import math

from torch import Tensor

from osga_torch.box import Box
from restoration.arrays.missing import known_values
from restoration.arrays.noise import estimate_sigma

UNIT = Box(0.0, 1.0)
_OVERSHOOT = 5.5  # Gaussian noise moves only one pixel in fifty million further than this many σ.


def choose_box(observed: Tensor) -> Box:
    """Return [0, 1] if only noise leaves that range, no bounds for clearly signed data, and [0, ∞) otherwise."""
    known = known_values(observed)
    low, high = (value.item() for value in known.aminmax())
    if low >= 0 and high <= 1:
        return UNIT
    noise = _OVERSHOOT * estimate_sigma(observed)
    # Texture inflates the noise estimate, so a limit also falls if a large share of the pixels lies beyond it.
    if low < 0 and (low < -noise or (known < 0).sum() > 0.4 * len(known)):
        return Box(-math.inf, math.inf)
    if high > 1 and (high > 1 + min(noise, 1) or (known > 1.05).sum() > 0.1 * len(known)):
        return Box(0.0, math.inf)
    return UNIT


def enclosing(boxes: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the smallest (lower, upper) bounds that hold all of these."""
    return min(lower for lower, _ in boxes), max(upper for _, upper in boxes)
