"""Tests whether a point is first-order optimal to rounding, and whether that makes it close to the minimum.

A small gradient proves nothing until there is something to compare it with. The point is therefore nudged by about as
much as rounding hides, and each entry of the gradient must be small beside the change that this makes to it. That
fails at a kink, where the gradient jumps no further than its own size, and for a coordinate whose scale the search has
misjudged.

A nearly flat direction, as between two almost collinear columns of a regression, can pass that test and still lead far
downhill. Unless the bounds rule this out, the gradient is refined until such a direction would show, and no claim is
made if the curvature is too ill-conditioned for the dtype to resolve.

The rules that take numbers serve the batched engine too.
"""

import math

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox
from osga_torch.elementwise import Condition, Number, maximum, ratio, where
from osga_torch.tolerances import scale_of_objective

PROBES = 5
DWARFED = 8  # An entry of the gradient must change by so many times its own size.
SHORTEST_NUDGE = 64  # This is in units of the resolution of a coordinate.
LOOSENING = 100.0  # The factor by which the steps of a coordinate that fails the test are lengthened.
NEARBY = 1e3  # A step shows the curvature at the present point if f was within so many |f| of its value here.
TOWARDS_ORIGIN = 0.9  # After refining, the curvature is measured between x and this multiple of x.

_RISE_OVER_NEGLIGIBLE, _RISE_OVER_ROUNDING = 1e5, 200  # A nudge is sized to raise f by the larger of these multiples.
_KINK = 0.75  # f bends by half of the change in its slope on a parabola, and by all of it at a kink.
_LEVEL = 0.004  # The largest slope along a nudge, over its change. Larger ones have passed beside a kink.
_STEEP, _OFF_PARABOLA = 0.1, 0.02  # A slope above the first share of the rise passes only on so exact a parabola.
_FAR = 1e-3  # A point is far from the minimum if f could still fall by this share of itself.
_ILL_CONDITIONED = 1e4  # Above this condition number, flatter directions than those seen are likely to exist.
_RESOLVABLE = 0.75  # The largest condition number is ε to minus this power: 2e5 in float32, and 5e11 in float64.
_ALWAYS_RESOLVABLE = 100  # This is the limit in half precision.
_REFINED = 1.4  # Refining ends at a promised gain of ε to this power, which is a relative gradient of 1e-11 in float64.
_PATIENCE = 15  # It also ends after so many evaluations, or a quarter of the run, without news.


def nudge_rise(negligible: Number, rounding: Number) -> Number:
    """Return the rise in f that a nudge aims for."""
    return maximum(_RISE_OVER_NEGLIGIBLE * negligible, _RISE_OVER_ROUNDING * rounding)


def is_level(slope: Number, bend: Number, change: Number, rise: Number, rounding: Number) -> Condition:
    """Return whether the slope along a downhill nudge is small beside its change."""
    is_parabola = abs(bend - change / 2) <= _OFF_PARABOLA * change + 4 * rounding
    return (-slope <= _LEVEL * change) & ((-slope <= _STEEP * rise) | is_parabola)


def meets_no_kink(bend: Number, change: Number, rounding: Number) -> Condition:
    """Return whether f bends along a nudge as a smooth function does."""
    return bend <= _KINK * change + 4 * rounding


def far_gain(value: Number, start_value: Number, optimal_within: Number) -> Number:
    """Return the decrease in f whose existence would make the point far from the minimum."""
    return _FAR * scale_of_objective(value, start_value) + optimal_within


def is_warm_start(value: Number, start_value: Number) -> Condition:
    """Return whether the run has moved too little for its steps to have shown the curvature."""
    return start_value - value < abs(value) / 10


def needs_refining(gain_both_ways: Number, far: Number, condition: Number, is_warm: Condition) -> Condition:
    """Return whether a flat direction could hide a large gain.

    `gain_both_ways` is Σ|g|·(distance to the nearer bound). It is large if coordinates are free to move both ways.
    """
    return (gain_both_ways > far) | (condition > _ILL_CONDITIONED) | is_warm


def is_news(promise: Number, record: Number) -> Condition:
    """Return whether refining is getting somewhere: the promised gain has fallen, or has soared on a flat direction."""
    return (promise < record / 4) | (promise > 1e3 * record)


def is_refined(
    promise: Number, value: Number, start_value: Number, precision: float, waited: Number, requests: int
) -> Condition:
    """Return whether the promised gain has reached its goal, or has brought no news in `waited` evaluations."""
    goal = precision**_REFINED * scale_of_objective(value, start_value)
    return (promise <= goal) | (waited > max(_PATIENCE, requests // 4))


def condition_of_step(curvature: Number, along_change: Number, along_step: Number) -> Number:
    """Return 1/cos² of the angle between a step and its change in the gradient, from ⟨s, y⟩, yᵀD·y and sᵀD⁻¹s."""
    product = along_change * along_step
    return where(product > 0, ratio(product, curvature * curvature), 1.0)


def is_resolvable(condition: Number, precision: float) -> Condition:
    """Return whether gradients of this precision can show the flattest direction of a Hessian."""
    return condition <= max(precision**-_RESOLVABLE, _ALWAYS_RESOLVABLE)


def unsettled(box: BlackBox, x: Tensor, value: float, g: Tensor, diagonal: Tensor, size: int) -> Tensor | None:
    """Return a mask of the coordinates along which f may still fall by more than rounding, or None if there are none.

    This is for one problem in a box. `diagonal` estimates the inverse curvature of each of its `size` coordinates.
    """
    space, negligible, magnitude = box.space, box.negligible, g.abs()
    room = torch.where(g > 0, x - space.box.lower, space.box.upper - x)
    suspects = moving = room.mul_(magnitude) > negligible / size
    rise = nudge_rise(negligible, box.rounding)
    count = first_count = space.reduce([suspects.sum().item()])[0]
    reach = diagonal.sqrt().mul_(math.sqrt(rise / max(count, 1)))
    reach = reach.maximum(x.abs().mul_(SHORTEST_NUDGE * box.resolution)).mul_(moving)
    generator, nudged, nudged_g = torch.Generator().manual_seed(0), torch.empty_like(x), torch.empty_like(g)
    level = True
    for probe in range(PROBES):
        if count == 0 or (probe == 2 and count > 0.5 * first_count + 1):
            break
        signs = g.sign() if probe in (0, 2) else torch.randn(len(x), generator=generator, device="cpu").to(x)
        space.box.clip_(torch.addcmul(x, reach, signs, value=-1 if probe == 0 else 1, out=nudged))
        nudged_value = box.try_point(nudged, nudged_g).support
        end_slope, slope, _ = space.chord(nudged, nudged_g, x, g)
        bend, change = nudged_value - value - slope, end_slope - slope
        if probe == 0:
            level = is_level(slope, bend, change, rise, box.rounding)
        if meets_no_kink(bend, change, box.rounding):
            suspects = suspects & (DWARFED * magnitude > (nudged_g - g).abs_())
        count = space.reduce([suspects.sum().item()])[0]
    return suspects if count else None if level else moving
