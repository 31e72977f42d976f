"""The OSGA iteration of Ahookhosh and Neumaier.

It keeps the best point so far and a lower model f(z) ≥ β + ⟨h, z − c⟩ + μ·Q(z), with Q(z) = Q0 + ½‖z − c‖².
The paper's γ is β − ⟨h, c⟩. Holding the model relative to the centre c avoids a cancellation.

The same code runs one problem, whose vectors are flat and whose numbers are floats, and a batch of problems, whose
vectors are the rows of a matrix and whose numbers are columns. The feasible set and any l1 penalty are known only to
the `VectorSpace`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from osga_torch.elementwise import (
    Condition,
    Number,
    any_of,
    exchange,
    exp,
    is_finite,
    is_positive,
    maximum,
    minimum,
    ratio,
    sqrt,
    where,
)
from osga_torch.space import CutSums, VectorSpace
from osga_torch.state import Stateful
from osga_torch.subproblem import Subproblem, subproblem_method
from osga_torch.tolerances import ROUNDING_ULPS

_SMALLEST_ALPHA = 1e-30
_LARGEST_EXPONENT = 100  # It keeps the growth factor of α from overflowing.


class Cut(NamedTuple):
    """A linear function below f, taken at x with slope g: f(z) ≥ support + ⟨g, z − x⟩ for every z."""

    value: Number  # The objective at x, with any l1 penalty.
    support: Number  # This is f(x) for a subgradient, and lies below f(x) for a smoothed slope.


class LowerBound(NamedTuple):
    """A proof that the minimum is at least value − rounding."""

    value: Number
    rounding: Number


class Oracle(Protocol):
    """The objective, as the recurrence sees it."""

    precision: float  # The machine epsilon of the arithmetic behind its answers.

    def value(self, x: Tensor, /) -> Number:
        """Return the objective at x."""

    def cut(self, x: Tensor, slope_out: Tensor, /) -> Cut:
        """Return the cut at x, and write its slope to `slope_out`."""


@dataclass(frozen=True)
class Settings:
    """The paper's parameters, followed by two shortcuts for images that keep its guarantee."""

    q0: float | None = None
    mu: float = 0.0
    delta: float = 0.9
    alpha_max: float = 0.7
    kappa: float = 0.5
    kappa_prime: float = 0.5
    subproblem: str = "active-set"
    second_trial: bool = True
    subproblem_tolerance: float = 0.0

    def __post_init__(self) -> None:
        subproblem_method(self.subproblem)
        rules = {
            "q0 must be positive and finite": self.q0 is None or 0 < self.q0 < math.inf,
            "mu must be at least 0 and finite": 0 <= self.mu < math.inf,
            "delta must lie between 0 and 1": 0 < self.delta < 1,
            "alpha_max must lie between 0 and 1": 0 < self.alpha_max < 1,
            "kappa and kappa_prime must be positive and finite": all(
                0 < rate < math.inf for rate in (self.kappa, self.kappa_prime)
            ),
        }
        for rule, holds in rules.items():
            if not holds:
                raise ValueError(rule)


def _rounding(oracle: Oracle, cut: Cut, sums: CutSums) -> Number:
    """Return how far rounding may have lifted a cut."""
    return ROUNDING_ULPS * oracle.precision * (abs(cut.support) + sums.magnitude)


class Recurrence(Stateful):
    """Runs OSGA with five vectors and a few numbers. Its state is consistent whenever it calls the oracle."""

    saved = ("best", "best_value", "centre", "h", "beta", "rounding", "q0", "eta", "alpha")

    def __init__(self, space: VectorSpace, settings: Settings, start: Tensor) -> None:
        """`start` must be feasible, and is overwritten by later steps. Call `restart` before `step`."""
        self.space, self.settings = space, settings
        self.best, self.best_value = start, space.number(math.inf)
        self.centre, self.h, self._trial, self._next_h = (torch.empty_like(start) for _ in range(4))
        self.beta, self.q0, self.eta, self.alpha = map(space.number, (-math.inf, 1.0, math.inf, settings.alpha_max))
        self.rounding = space.number(0.0)  # How far rounding may have lifted the model.
        self._maximum = subproblem_method(settings.subproblem)

    @property
    def exhausted(self) -> Condition:
        """Whether the model promises no better point, or the step has shrunk to nothing."""
        return where(is_positive(self.eta), self.alpha <= _SMALLEST_ALPHA, True)

    def restart(self, oracle: Oracle, q0: Number = None) -> bool:
        """Centre a new model on the best point. Return False if no problem has a finite cut there."""
        space, mu = self.space, self.settings.mu
        cut = oracle.cut(self.best, self._next_h)
        sums, split = space.mix(self._next_h, self.h.zero_(), self.best, self.best, 1.0, 0.0, 1.0)
        usable = is_finite(cut.value + cut.support + sums.magnitude)
        if not any_of(usable):
            self.beta, self.eta = space.number(-math.inf), space.number(math.inf)
            return False
        self.h, self._next_h = self._next_h, self.h
        self.centre.copy_(self.best)
        self.best_value, self.alpha = where(usable, cut.value, self.best_value), space.number(self.settings.alpha_max)
        self.q0 = self.settings.q0 or (self._default_q0() if q0 is None else q0)
        self.beta = cut.support - mu * self.q0
        self.rounding = _rounding(oracle, cut, sums)
        split = space.first_split(self.centre, self.h, self.q0, split)
        subproblem = Subproblem(space, self.centre, self.h, self.q0, split)
        self.eta = self._maximum(subproblem, self.beta - self.best_value) - mu
        return True

    def recentre(self, oracle: Oracle) -> None:
        """Restart, with the distance moved since the last restart as the guess at the distance that is left."""
        moved = self.best - self.centre
        q0 = self.space.dot(moved, moved) / 2
        self.restart(oracle, where(is_positive(q0), q0, self.q0 / 4))

    def _default_q0(self) -> Number:
        """Return the paper's ½‖x0‖ or, from zero, ½r² for the distance r at which the first cut has fallen by |f|."""
        square_start, square_slope = self.space.dots((self.centre, self.centre), (self.h, self.h))
        from_zero = ratio(self.best_value * self.best_value, 2 * square_slope)
        return where(is_positive(square_start), sqrt(square_start) / 2, where(is_positive(from_zero), from_zero, 0.5))

    def step(self, oracle: Oracle) -> None:
        """Make one iteration. A single problem must not be exhausted; in a batch, those that are stay as they are."""
        space, alpha, mu = self.space, self.alpha, self.settings.mu
        t = 1 / (self.eta + mu)
        space.move(self._trial, self.best, alpha, self.centre, self.h, t)
        cut = oracle.cut(self._trial, self._next_h)
        sums, split = space.mix(self._next_h, self.h, self._trial, self.centre, alpha, mu, t)
        old_best = self.best
        self._keep_better(cut.value)
        if not any_of(is_finite(cut.support + sums.magnitude)):
            self._adapt_alpha(self.eta)
            return

        mu_q = mu * (self.q0 + sums.square_distance / 2)
        beta = self.beta + alpha * (cut.support - mu_q - sums.cut_slope + mu * sums.square_distance - self.beta)
        subproblem = Subproblem(space, self.centre, self._next_h, self.q0, split, self.settings.subproblem_tolerance)
        e = self._maximum(subproblem, beta - self.best_value)
        if self.settings.second_trial and any_of(is_positive(e)):
            space.move(self._trial, old_best, alpha, self.centre, self._next_h, 1 / e)
            if any_of(self._keep_better(oracle.value(self._trial))):
                e = self._maximum(subproblem, beta - self.best_value)

        self._adapt_alpha(e - mu)
        improved = e - mu < self.eta
        self.h, self._next_h = exchange(improved, self.h, self._next_h)
        self.beta, self.eta = where(improved, beta, self.beta), where(improved, e - mu, self.eta)
        rounding = self.rounding + alpha * (_rounding(oracle, cut, sums) - self.rounding)
        self.rounding = where(improved, rounding, self.rounding)

    def is_better(self, value: Number) -> Condition:
        """Return whether a value is finite and below the best one."""
        return (value > -math.inf) & (value < self.best_value)

    def _keep_better(self, trial_value: Number) -> Condition:
        """Make the trial point the best one if it is better, and return whether it was."""
        better = self.is_better(trial_value)
        self.best, self._trial = exchange(better, self.best, self._trial)
        self.best_value = where(better, trial_value, self.best_value)
        return better

    def _adapt_alpha(self, next_eta: Number) -> None:
        """Lengthen the step if η fell by at least δ·α of itself, and shorten it otherwise."""
        settings = self.settings
        progress = (1 - next_eta / self.eta) / (settings.delta * self.alpha)
        growth = exp(minimum(settings.kappa_prime * (progress - 1), _LARGEST_EXPONENT))
        longer = minimum(self.alpha * growth, settings.alpha_max)
        shorter = maximum(self.alpha * math.exp(-settings.kappa), _SMALLEST_ALPHA)
        self.alpha = where(progress >= 1, longer, shorter)

    def offer(self, x: Tensor, value: Number) -> None:
        """Adopt a feasible point from elsewhere if it is better. This can only improve OSGA's guarantee."""
        if any_of(better := self.is_better(value)):
            self.best.copy_(where(better, x, self.best))
            self.best_value = where(better, value, self.best_value)

    def lower_bound(self) -> LowerBound:
        """Return the minimum of the model over the feasible set."""
        mu = self.settings.mu
        split = self.space.split(self.centre, self.h, 1 / mu if mu else math.inf)
        mu_q = mu * (self.q0 + split.half_square) if mu else 0.0
        rounding = self.rounding + ROUNDING_ULPS * torch.finfo(self.h.dtype).eps * abs(split.slope)
        return _finite_bound(self.beta + split.slope + mu_q, rounding)

    def tangent_bound(self, x: Tensor, support: Number, gradient: Tensor, precision: float) -> LowerBound:
        """Return the minimum of the tangent at x over the feasible set. It is tight at a smooth minimum."""
        mu = self.settings.mu
        split = self.space.split(x, gradient, 1 / mu if mu else math.inf)
        drop = split.slope + (mu * split.half_square if mu else 0.0)
        magnitude = self.space.chord(x, gradient, x, gradient)[2] / 4
        return _finite_bound(support + drop, ROUNDING_ULPS * precision * (abs(support) + abs(drop) + magnitude))


def _finite_bound(value: Number, rounding: Number) -> LowerBound:
    """Return the bound, or −∞ where it is not finite."""
    holds = is_finite(value + rounding)
    return LowerBound(where(holds, value, -math.inf), where(holds, rounding, 0.0))
