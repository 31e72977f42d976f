"""What `OSGA` and `minimize` both run: the recurrence, the searches beside it, the bound and the status."""

import math
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from osga_torch.black_box import BlackBox, Function
from osga_torch.convexity import has_changed, look_into_breach, withdraw_claims
from osga_torch.recurrence import Recurrence, Settings
from osga_torch.searches import Portfolio
from osga_torch.space import Space
from osga_torch.state import Stateful
from osga_torch.status import FIRST_ORDER_OPTIMAL, GAP_PROVEN, UNBOUNDED, Status

OPTIONS = ("tol", "history_size", "f_target", "q0", "mu", "delta", "alpha_max", "kappa", "kappa_prime", "subproblem")
_STALL_REQUESTS = 200
_FIRST_RESTART = 4
_VANISHING = 1e-10
_DEFAULT_TOL, _DEFAULT_ULPS = 1e-9, 8


def check_options(options: dict[str, Any]) -> Settings:
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(OPTIONS)}")
    if (tol := options.get("tol")) is not None and not tol >= 0:
        raise ValueError(f"tol must be at least 0, not {tol}")
    history_size, f_target = options.get("history_size"), options.get("f_target")
    if history_size is not None and (not isinstance(history_size, int) or history_size < 0):
        raise ValueError(f"history_size must be a whole number, at least 0, or None, not {history_size!r}")
    if f_target is not None and math.isnan(f_target):
        raise ValueError("f_target must not be NaN")
    return Settings(**{field.name: options[field.name] for field in fields(Settings) if field.name in options})


class Engine(Stateful):
    saved = (
        *("recurrence", "black_box", "searches", "n_iter", "next_restart", "proven", "stop"),
        *("milestone_value", "milestone_request", "last_evaluation", "unbounded"),
    )

    def __init__(
        self, space: Space, start: Tensor, size: int, options: dict[str, Any], max_eval: float = math.inf
    ) -> None:
        """`size` counts the coordinates on all processes."""
        self.recurrence = Recurrence(space, check_options(options), space.box.clip_(start))
        self.black_box = BlackBox(self.recurrence, max_eval)
        history_size, f_target = options.get("history_size"), options.get("f_target")
        self.searches = None if history_size == 0 else Portfolio(self.recurrence, self.black_box, history_size, size)
        self._tol, self._target = options.get("tol"), -math.inf if f_target is None else f_target
        self.n_iter, self.next_restart, self.proven, self.stop = (0, _FIRST_RESTART, -math.inf, Status.RUNNING.value)
        self.milestone_value, self.milestone_request, self.last_evaluation = math.inf, 0, 0
        self.unbounded = False

    @property
    def status(self) -> Status:
        return Status(self.stop)

    @property
    def success(self) -> bool:
        is_optimal = self.searches is not None and self.searches.is_optimal and self.black_box.convex
        return self.status == Status.CONVERGED or is_optimal

    def message(self, status: Status) -> str:
        if status == Status.CONVERGED:
            return GAP_PROVEN
        return FIRST_ORDER_OPTIMAL if self.success else UNBOUNDED if self.unbounded else status.message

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
            self._try_zeros()
        look_into_breach(recurrence.space, box)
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

    def _try_zeros(self) -> None:
        """Where f and x both tend to 0, no rounding ever ends the descent. So try the limit itself."""
        recurrence, box = self.recurrence, self.black_box
        if not 0 <= recurrence.best_value < _VANISHING * box.start_value:
            return
        best, space = recurrence.best, recurrence.space
        is_small = best.square() < _VANISHING * space.dot(best, best)
        for point in (torch.zeros_like(best), best.masked_fill(is_small, 0)):
            cut = box.try_point(space.box.clip_(point), slope := torch.empty_like(best))
            if cut.support == 0 and not space.dot(slope, slope):  # f itself may have underflowed to 0 already.
                box.break_tie(point, slope, cut.value)

    def recheck(self, function: Function) -> None:
        """Evaluate the best point again, and withdraw any claim if its value has changed."""
        if has_changed(self.black_box, self.recurrence.best_value, function.evaluate(self.recurrence.best)):
            withdraw_claims(self.black_box)
        if not self.black_box.convex and self.status == Status.CONVERGED:
            self.stop = Status.STALLED.value

    def assess(self) -> None:
        """Update the lower bound and the status."""
        box, value = self.black_box, self.recurrence.best_value
        is_proven = self._prove()
        # A constant added to f must not end the run early, so |f| counts only up to the decrease made.
        progress = max(_DEFAULT_TOL, _DEFAULT_ULPS * box.precision) * min(abs(value), box.start_value - value)
        if self.milestone_value - value > progress:
            self.milestone_value, self.milestone_request = value, box.n_request
        progress_at = self.last_evaluation if self._tol == 0 else self.milestone_request
        is_stuck = box.n_request - progress_at > max(_STALL_REQUESTS, progress_at)
        wants_proof = self._tol == 0 or (self._tol is not None and self.proven > -math.inf)
        is_done = self.searches is not None and self.searches.is_optimal and not wants_proof
        self.unbounded = value < min(box.start_value, 0) and self.proven == -math.inf and self._has_run_away()
        if value <= self._target:
            self.stop = Status.TARGET.value
        elif is_proven:
            self.stop = Status.CONVERGED.value
        elif is_done or is_stuck or self.unbounded:
            self.stop = Status.STALLED.value

    def _prove(self) -> bool:
        """Raise the bound if that is possible, and return whether the gap is closed."""
        recurrence, box = self.recurrence, self.black_box
        value = recurrence.best_value
        tangent = recurrence.tangent_bound(recurrence.best, value, box.best_gradient, box.precision)
        bounds = [recurrence.lower_bound(), tangent]
        if self.searches and math.isfinite((search := self.searches.quasi_newton).value):
            bounds.append(recurrence.tangent_bound(search.x, search.value, search.g, box.precision))
        # A bound above a value that was seen has been lifted by rounding in the loss, and is dropped.
        candidates = [self.proven, *(bound - rounding - box.noise for bound, rounding in bounds)]
        self.proven = max((bound for bound in candidates if bound <= value), default=-math.inf)
        # Only what is measured at the best point may widen the gap, so a poor start cannot.
        if self._tol is None:
            gap = _DEFAULT_TOL * min(abs(value), box.start_value - value) + _DEFAULT_ULPS * box.precision * abs(value)
        else:
            gap = self._tol * abs(value)
        has_no_way_down = tangent.value >= value and box.noise <= box.allowance()
        return box.convex and box.breach is None and (value - self.proven <= gap or has_no_way_down)

    def _has_run_away(self) -> bool:
        best = self.recurrence.best
        return not self.recurrence.space.dot(best, best) < min(torch.finfo(best.dtype).max, 1e100)

    def restore(self, state: dict[str, Any]) -> None:
        saved, best = state["recurrence"]["best"], self.recurrence.best
        if saved.shape != best.shape:
            raise ValueError(f"the checkpoint is for {len(saved)} trainable numbers, but there are {len(best)}")
        self.load(state, best)
