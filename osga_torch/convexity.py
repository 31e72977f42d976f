"""Tells a loss that is not convex, or that changes between calls, from one that merely rounds coarsely.

Cancellation or half precision inside a loss can breach convexity by any multiple of its value's last digit. Such a
loss still repeats itself exactly, and its gradient still only rises along any step that is not tiny.
"""

import itertools
import math
import warnings

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox, Breach
from osga_torch.space import Space
from osga_torch.tolerances import has_changed

LONG_STEP = 1e-3  # Rounding cannot reverse a gradient over a step that is longer than this share of the point's norm.
_LONG_STEP_IN_HALF_PRECISION = 0.1
_STOPS = (0.25, 0.5, 0.75)  # The places along a breach's chord at which its slope is measured.
_SINGLE_PRECISION, _HALF_PRECISION = 1e-5, 0.05  # The relative errors that sums in these precisions can have.

NOT_CONVEX = (
    "OSGA's lower model failed: the loss is not convex, or it changes between calls (minibatches, dropout). "
    "No lower bound is claimed from now on. Call reset() when the objective changes."
)


def withdraw_claims(box: BlackBox) -> None:
    """Stop claiming a bound or success, and warn the first time."""
    if box.convex:
        box.convex = False
        warnings.warn(NOT_CONVEX, RuntimeWarning, stacklevel=2)


def look_into_breach(box: BlackBox) -> None:
    """Spend up to four evaluations on the worst breach that was seen, and withdraw the claims if it is real."""
    breach, box.breach = box.breach, None
    if breach is None or not box.convex:
        return
    could_be_change = breach.excess > _SINGLE_PRECISION * abs(breach.other_value)
    changed = could_be_change and has_changed(breach.other_value, box.evaluate(breach.other), box.precision)
    if changed or _is_real(box.space, box, breach):
        withdraw_claims(box)
    box.excused, box.breach = max(box.excused, breach.excess), None


def _is_real(space: Space, box: BlackBox, breach: Breach) -> bool:
    """Return whether the slopes along the breach's chord show a loss that is not convex, or a wrong gradient."""
    step, g = breach.x - breach.other, torch.empty_like(breach.x)
    length, size = map(math.sqrt, space.dots((step, step), (breach.other, breach.other)))
    in_half = space.reduce([float(not _fits_half_precision(box.best_gradient))])[0] == 0
    steepest = max(map(abs, breach.slopes))
    if length <= (_LONG_STEP_IN_HALF_PRECISION if in_half else LONG_STEP) * size:
        return False
    if breach.excess <= (_HALF_PRECISION if in_half else _SINGLE_PRECISION) * steepest:
        return False
    slopes, values = [breach.slopes[0]], {breach.other_value}
    for share in _STOPS:
        cut = box.try_point(space.box.clip_(breach.other.add(step, alpha=share)), g)
        if not math.isnan(cut.support):
            slopes.append(space.dot(g, step))
            values.add(cut.value)
    fall = max(earlier - later for earlier, later in itertools.combinations([*slopes, breach.slopes[1]], 2))
    # A wrong gradient may rise along the chord as a convex one does, but it disagrees grossly with the values.
    is_gross = breach.excess > max(_HALF_PRECISION * steepest, abs(breach.other_value), 10 * box.excused)
    return fall > breach.excess / 4 or (is_gross and len(values) > len(_STOPS) and length > 0.1 * size)


def _fits_half_precision(g: Tensor) -> bool:
    return any(torch.equal(g.to(dtype).to(g.dtype), g) for dtype in (torch.bfloat16, torch.float16))
