"""The tolerances by which a run counts as finished, for one problem or for each problem of a batch.

Throughout, `value` is the best objective so far, `start_value` is the objective at the start, and `precision` is the
machine epsilon of the objective.
"""

from osga_torch.elementwise import Condition, Number, maximum, minimum, where

ROUNDING_ULPS = 2  # The rounding error that is assumed in a value, in units of its last bit.
BREACH_ULPS = 128  # A breach of convexity below this many last bits is plain rounding.
NOISE_DOMINATES = 100  # A breach measures the noise at the best point only if f varies by less than so many breaches.
NOISE_OUTLIVED = 1e6  # Once f has fallen by so many times the noise, the noise is measured anew.
FINEST_RESOLUTION = 1e-11  # A relative change in a coordinate below this is of no interest.

_DEFAULT_TOL, _DEFAULT_ULPS = 1e-9, 8  # The default gap is the first relative to f, plus the second in last bits.
_NEGLIGIBLE_IF_SMOOTH, _NEGLIGIBLE_IF_ROUGH = 1e-10, 1e-12  # These are relative to `scale_of_objective`.
_NEGLIGIBLE_OF_VALUE = 1e-10
_STALL_REQUESTS = 200  # The fewest trial points without progress that count as a stall.
_REPEATABLE = 1e-5  # A smaller relative change between two calls may be the same sum in another order.


def scale_of_objective(value: Number, start_value: Number) -> Number:
    """Return |f|, but no more than the decrease so far.

    A tolerance that is relative to this cannot be widened by a poor start, nor by a constant added to f.
    """
    return minimum(abs(value), start_value - value)


def negligible_gain(value: Number, start_value: Number, precision: float, is_smooth: Condition) -> Number:
    """Return the decrease in f that is too small to be worth a step."""
    scale = scale_of_objective(value, start_value)
    relative = where(is_smooth, _NEGLIGIBLE_IF_SMOOTH * scale, _NEGLIGIBLE_IF_ROUGH * scale)
    return maximum(relative, min(precision / 2, _NEGLIGIBLE_OF_VALUE) * abs(value))


def allowed_gap(value: Number, start_value: Number, precision: float, tol: float | None) -> Number:
    """Return the largest difference between the value and the lower bound that counts as `converged`."""
    if tol is not None:
        return tol * abs(value)
    return _DEFAULT_TOL * scale_of_objective(value, start_value) + _DEFAULT_ULPS * precision * abs(value)


def least_progress(value: Number, start_value: Number, precision: float) -> Number:
    """Return the decrease in f that shows that the run has not stalled."""
    return max(_DEFAULT_TOL, _DEFAULT_ULPS * precision) * scale_of_objective(value, start_value)


def is_stuck(requests: int, progress_at: Number) -> Condition:
    """Return whether the latter half of the run's trial points, and at least 200, have brought no progress."""
    return requests - progress_at > maximum(progress_at, _STALL_REQUESTS)


def has_changed(before: Number, now: Number, precision: float) -> Condition:
    """Return whether two values of f at the same point differ by more than rounding can explain."""
    return (abs(now - before) > max(BREACH_ULPS * precision, _REPEATABLE) * abs(before)) | (now != now)
