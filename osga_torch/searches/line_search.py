"""The rules of the weak Wolfe line search, for one problem or for each problem of a batch.

Along a step, `slope` is the directional derivative at its start, `curvature` is the change in that derivative by its
end, and `rise` is the change in the value.
"""

from osga_torch.elementwise import Condition, Number, maximum, minimum, ratio, where

MOST_TRIALS = 12
FLATTER = 0.9  # A step is long enough once its end slope has risen above this share of the first slope.
CLEAR_OF_ROUNDING = 30  # Values are trusted if the slopes exceed so many times their rounding.
SMOOTH = 0.03  # The roughness below which f counts as quadratic.

_SUFFICIENT_DECREASE = 1e-4  # Armijo's constant.
_MOST_OVERSHOOT = 0.8  # On a parabola, a step has gone down if it ends less steeply than this share of its first slope.
_PLUNGE = 0.6  # A positive f plunges if a step takes it below this share of itself.
_ROUGHNESS_STEPS = 10  # The roughness is an average over about so many steps.


def review(
    slope: Number, curvature: Number, rise: Number, rounding: Number, is_convex: Condition, roughness: Number
) -> tuple[Condition, Number, Number]:
    """Return whether the step went down, how far its end lies above the tangent, and the new roughness.

    Where differences of values are lost in rounding, the slopes decide alone. The roughness is 0 for steps on a
    parabola, and approaches ½ for steps across a kink.
    """
    end_slope = slope + curvature
    is_clear = (abs(slope) > CLEAR_OF_ROUNDING * rounding) | (abs(end_slope) > CLEAR_OF_ROUNDING * rounding)
    bend = where(is_clear, rise - slope, curvature / 2)
    off_parabola = minimum(abs(ratio(bend, curvature) - 0.5), 0.5)
    roughness = where(is_clear & (curvature > 0), roughness + (off_parabola - roughness) / _ROUGHNESS_STEPS, roughness)
    by_values = (rise <= _SUFFICIENT_DECREASE * slope) | ((end_slope < 0) & is_convex)
    by_slopes = (end_slope <= _MOST_OVERSHOOT * -slope) & (rise <= 2 * rounding)
    return where(is_clear, by_values, by_slopes), bend, roughness


def plunges(end_slope: Number, before: Number, after: Number, roughness: Number) -> Condition:
    """Return whether f falls like an exponential, on which each Newton step would only halve it."""
    return (roughness > SMOOTH) & (end_slope < 0) & (after > 0) & (after < _PLUNGE * before)


def shortening(slope: Number, curvature: Number, bend: Number) -> Number:
    """Return the factor for a step that went too far: the minimum of its parabola, trusted further if that fits."""
    lowest = where(bend > 0, ratio(-slope, 2 * bend), 0.25)
    is_parabola = abs(2 * bend - curvature) < 0.01 * curvature
    return minimum(where(is_parabola, maximum(lowest, 1e-12), maximum(lowest, 0.05)), 0.5)
