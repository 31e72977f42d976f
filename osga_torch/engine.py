"""What `OSGA` and `minimize` both run: the recurrence, the searches beside it, the bound and the status."""

import math
from dataclasses import fields
from typing import Any

from torch import Tensor

from osga_torch.black_box import BlackBox, Function
from osga_torch.recurrence import Recurrence, Settings
from osga_torch.searches import Portfolio
from osga_torch.space import Space
from osga_torch.state import Stateful
from osga_torch.status import Status

OPTIONS = ("history_size", "f_target", "q0", "mu", "delta", "alpha_max", "kappa", "kappa_prime", "subproblem")
_STALL_REQUESTS = 200
_FIRST_RESTART = 4


def check_options(options: dict[str, Any]) -> Settings:
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(OPTIONS)}")
    history_size, f_target = options.get("history_size"), options.get("f_target")
    if history_size is not None and (not isinstance(history_size, int) or history_size < 0):
        raise ValueError(f"history_size must be a whole number, at least 0, or None, not {history_size!r}")
    if f_target is not None and math.isnan(f_target):
        raise ValueError("f_target must not be NaN")
    return Settings(**{field.name: options[field.name] for field in fields(Settings) if field.name in options})


class Engine(Stateful):
    saved = (
        *("recurrence", "black_box", "searches", "n_iter", "next_restart", "proven", "stop"),
        *("milestone_value", "milestone_request", "last_evaluation"),
    )

    def __init__(
        self,
        space: Space,
        start: Tensor,
        size: int,
        options: dict[str, Any],
        tol: float | None = None,
        max_eval: float = math.inf,
    ) -> None:
        """`size` counts the coordinates on all processes."""
        self.recurrence = Recurrence(space, check_options(options), space.box.clip_(start))
        self.black_box = BlackBox(self.recurrence, max_eval)
        history_size, f_target = options.get("history_size"), options.get("f_target")
        self.searches = None if history_size == 0 else Portfolio(self.recurrence, self.black_box, history_size, size)
        self._tol, self._target = tol, -math.inf if f_target is None else f_target
        self.n_iter, self.next_restart, self.proven, self.stop = (0, _FIRST_RESTART, -math.inf, Status.RUNNING.value)
        self.milestone_value, self.milestone_request, self.last_evaluation = math.inf, 0, 0

    @property
    def status(self) -> Status:
        return Status(self.stop)

    @property
    def started(self) -> bool:
        return math.isfinite(self.black_box.start_value)

    @property
    def lower_bound(self) -> float:
        return min(self.proven, self.recurrence.best_value) if self.black_box.convex else -math.inf

    def start(self, function: Function) -> None:
        box = self.black_box
        box.function = function
        if not self.recurrence.restart(box):
            value = next(iter(box.values.values()))
            box.values, box.best_key = {}, None
            culprit = "the loss's gradient is NaN or infinite" if math.isfinite(value) else f"the loss is {value}"
            raise ValueError(f"{culprit} at the start point; start where both are finite (NaN cannot be minimised)")
        box.start_value = self.milestone_value = self.recurrence.best_value
        self.assess()

    def step(self, function: Function) -> None:
        """One iteration of the recurrence, then trials by whichever search has been paying."""
        recurrence, box = self.recurrence, self.black_box
        box.function = function
        evaluations_before = box.n_eval
        if recurrence.exhausted or (self.searches and self.n_iter >= self.next_restart):
            self._restart()
        if not recurrence.exhausted:
            recurrence.step(box)
        if self.searches:
            self.searches.run(self._target)
        self.n_iter += 1
        if box.n_eval > evaluations_before:
            self.last_evaluation = box.n_request
        self.assess()

    def _restart(self) -> None:
        """Recentre the model, with the distance moved since the last time as the guess at the distance left.

        The intervals double, so at least half of all iterations share one model and the paper's rate stands.
        """
        recurrence = self.recurrence
        moved = recurrence.best - recurrence.centre
        q0 = recurrence.space.dot(moved, moved) / 2
        recurrence.restart(self.black_box, recurrence.settings.q0 or (q0 if 0 < q0 < math.inf else recurrence.q0 / 4))
        self.next_restart = max(self.next_restart, 2 * self.n_iter)

    def recheck(self, function: Function) -> None:
        """Evaluate the best point again, and withdraw any claim if its value has changed."""
        self.black_box.require_at_most(abs(function.evaluate(self.recurrence.best) - self.recurrence.best_value))
        if not self.black_box.convex and self.status == Status.CONVERGED:
            self.stop = Status.STALLED.value

    def assess(self) -> None:
        """Update the lower bound and the status."""
        recurrence, box = self.recurrence, self.black_box
        value = recurrence.best_value
        bounds = [recurrence.lower_bound()]
        if self.searches:
            bounds.append(recurrence.tangent_bound(box.best_gradient, box.precision))
        self.proven = max(self.proven, *(bound - rounding for bound, rounding in bounds))
        box.require_at_most(self.proven - value)

        # A constant added to f must not end the run early, so |f| counts only up to the decrease made.
        decrease = box.start_value - value
        negligible = max(1e-9, 8 * box.precision) * max(min(abs(value), decrease), box.precision * decrease)
        if self.milestone_value - value > negligible:
            self.milestone_value, self.milestone_request = value, box.n_request
        progress_at = self.last_evaluation if self._tol == 0 else self.milestone_request
        gap = negligible if self._tol is None else self._tol * abs(value)
        if value <= self._target:
            self.stop = Status.TARGET.value
        elif box.convex and (value - self.proven <= gap or any(bound >= value for bound, _ in bounds)):
            self.stop = Status.CONVERGED.value
        elif box.n_request - progress_at > max(_STALL_REQUESTS, progress_at):
            self.stop = Status.STALLED.value

    def restore(self, state: dict[str, Any]) -> None:
        saved, best = state["recurrence"]["best"], self.recurrence.best
        if saved.shape != best.shape:
            raise ValueError(f"the checkpoint is for {len(saved)} trainable numbers, but there are {len(best)}")
        self.load(state, best)
