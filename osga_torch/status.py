"""Why a run stopped."""

from enum import StrEnum


class Status(StrEnum):
    """Compares equal to its string. Only `converged` claims a proof."""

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
        return _MESSAGES[self]


GAP_PROVEN = "If the loss is convex, the lower bound proves the objective optimal, to the tolerance or to rounding."
FIRST_ORDER_OPTIMAL = (
    "The point is first-order optimal to rounding, and so a minimum if the loss is convex; no bound proves the gap."
)
UNBOUNDED = "The objective seems unbounded below: it still falls where the point has grown enormous. Add bounds."

_MESSAGES = {
    Status.RUNNING: "Further steps may lower the objective.",
    Status.CONVERGED: GAP_PROVEN,
    Status.TARGET: "The objective reached f_target.",
    Status.STALLED: "The objective stopped falling, but no bound proves it optimal.",
    Status.SETTLED: "More work would not show in the picture; no gap is proven.",
    Status.MAX_ITER: "The iteration limit was reached; raise max_iter to go on.",
    Status.MAX_EVAL: "The evaluation limit was reached; raise max_eval to go on.",
    Status.CALLBACK: "The callback asked to stop.",
}


def asks_to_stop(answer: object) -> bool:
    """Whether a callback returned true: as a bool of Python, NumPy or torch, and not just any truthy value."""
    return answer is True or (str(getattr(answer, "dtype", "")) in ("bool", "torch.bool") and bool(answer))
