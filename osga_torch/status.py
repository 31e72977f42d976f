"""The reasons for which a run stops, and their messages."""

import math
from enum import StrEnum


class Status(StrEnum):
    """Says why a run stopped. It compares equal to its string. Only `converged` claims a proof.

    The others are `running`, `target`, `stalled`, `settled`, `max_iter`, `max_eval` and `callback`.
    """

    RUNNING = "running"
    CONVERGED = "converged"
    TARGET = "target"
    STALLED = "stalled"
    SETTLED = "settled"
    MAX_ITER = "max_iter"
    MAX_EVAL = "max_eval"
    CALLBACK = "callback"

    @property
    def message(self) -> str:
        """A sentence that explains the status."""
        return _MESSAGES[self]


GAP_PROVEN = "If the loss is convex, the lower bound proves the objective optimal, to the tolerance or to rounding."
FIRST_ORDER_OPTIMAL = (
    "The point is first-order optimal to rounding, and so a minimum if the loss is convex; no bound proves the gap."
)
ILL_CONDITIONED = (
    "The gradient is lost in rounding, but the loss is too ill-conditioned for that to show a minimum. "
    "Use float64, less correlated variables, finite bounds or some regularization."
)
UNBOUNDED = "The objective seems unbounded below: it still falls where the point has grown enormous. Add bounds."

_MESSAGES = {
    Status.RUNNING: "Further steps may lower the objective.",
    Status.CONVERGED: GAP_PROVEN,
    Status.TARGET: "The objective reached f_target.",
    Status.STALLED: "The objective stopped falling, but no bound proves it optimal.",
    Status.SETTLED: "Further iterations would not visibly change the image.",
    Status.MAX_ITER: "The iteration limit was reached; raise max_iter to go on.",
    Status.MAX_EVAL: "The evaluation limit was reached; raise max_eval to go on.",
    Status.CALLBACK: "The callback asked to stop.",
}


def explanation(status: Status, is_optimal: bool, is_unbounded: bool, is_ill_conditioned: bool) -> str:
    """Return the message for one problem: the ground for its success, or else the reason that it stopped."""
    if status == Status.CONVERGED:
        return GAP_PROVEN
    if is_optimal:
        return FIRST_ORDER_OPTIMAL
    if is_unbounded:
        return UNBOUNDED
    return ILL_CONDITIONED if is_ill_conditioned and status == Status.STALLED else status.message


def bad_start(value: float) -> ValueError:
    """Return the error for a start point at which the loss or its gradient is not finite."""
    culprit = "the loss's gradient is NaN or infinite" if math.isfinite(value) else f"the loss is {value}"
    return ValueError(f"{culprit} at the start point; start where both are finite (NaN cannot be minimised)")


def asks_to_stop(answer: object) -> bool:
    """Return whether a callback returned True as a bool of Python, NumPy or torch. Other truthy values do not count."""
    return answer is True or (str(getattr(answer, "dtype", "")) in ("bool", "torch.bool") and bool(answer))
