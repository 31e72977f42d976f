"""Telling a loss that is not convex, or not fixed, from one that merely rounds coarsely.

Cancellation or half precision inside a loss can breach convexity by any multiple of its value's last digit. But such
a loss repeats itself exactly, and over a step that is not tiny its gradient still only rises.
"""

import itertools
import math
import warnings

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox, Breach
from osga_torch.space import Space

_STOPS = (0.25, 0.5, 0.75)
# Steps, as shares of the point's length, beyond which rounding cannot turn a gradient round.
_LONG_STEP, _LONG_STEP_IN_HALF_PRECISION = 1e-3, 0.1
_SINGLE_PRECISION = 1e-5  # Of |f|: a change between calls that is smaller may be a sum in another order.
_HALF_PRECISION = 0.05  # Of the slopes, or of |f|: what half precision can do to them.


def withdraw_claims(box: BlackBox) -> None:
    if box.convex:
        box.convex = False
        warnings.warn(
            "OSGA's lower model failed: the loss is not convex, or it changes between calls (minibatches, "
            "dropout). No lower bound is claimed from now on. Call reset() when the objective changes.",
            RuntimeWarning,
            stacklevel=2,
        )


def has_changed(box: BlackBox, before: float, now: float) -> bool:
    return not abs(now - before) <= max(box.allowance(), _SINGLE_PRECISION * abs(before))


def look_into_breach(space: Space, box: BlackBox) -> None:
    """Spend up to four evaluations on the worst breach that was seen, if there is one."""
    breach, box.breach = box.breach, None
    if breach is None or not box.convex:
        return
    could_be_change = breach.excess > _SINGLE_PRECISION * abs(breach.other_value)
    changed = could_be_change and has_changed(box, breach.other_value, box.evaluate(breach.other))
    if changed or _is_real(space, box, breach):
        withdraw_claims(box)
    box.excused, box.breach = max(box.excused, breach.excess), None


def _is_real(space: Space, box: BlackBox, breach: Breach) -> bool:
    step, g = breach.x - breach.other, torch.empty_like(breach.x)
    length, size = map(math.sqrt, space.dots((step, step), (breach.other, breach.other)))
    in_half = space.reduce([float(not _fits_half_precision(box.best_gradient))])[0] == 0
    steepest = max(map(abs, breach.slopes))
    if length <= (_LONG_STEP_IN_HALF_PRECISION if in_half else _LONG_STEP) * size:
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
    # A gradient that is not the loss's own rises as it should, but is far from what the values do.
    is_gross = breach.excess > max(_HALF_PRECISION * steepest, abs(breach.other_value), 10 * box.excused)
    return fall > breach.excess / 4 or (is_gross and len(values) > len(_STOPS) and length > 0.1 * size)


def _fits_half_precision(g: Tensor) -> bool:
    return any(torch.equal(g.to(dtype).to(g.dtype), g) for dtype in (torch.bfloat16, torch.float16))
