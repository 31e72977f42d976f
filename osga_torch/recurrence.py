"""The OSGA iteration of Ahookhosh and Neumaier, on a flat vector in a box.

It keeps the best point so far and a lower model f(z) ≥ β + ⟨h, z − c⟩ + μ·Q(z), with Q(z) = Q0 + ½‖z − c‖².
The paper's γ is β − ⟨h, c⟩; holding the model relative to the centre c avoids a cancellation.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from osga_torch.space import CutSums, Space
from osga_torch.state import Stateful
from osga_torch.subproblem import Subproblem, subproblem_method

_SMALLEST_ALPHA = 1e-30
_ROUNDING_ULPS = 2
_SQUARES_FIT = 1e-25, 1e30  # Outside this range, float32 may have lost ‖h‖².


class Cut(NamedTuple):
    """What an oracle knows at x, besides the slope g: f(z) ≥ support + ⟨g, z − x⟩ for every z."""

    value: float
    support: float  # Equal to the value for a subgradient, and below it for a smoothed one.


class LowerBound(NamedTuple):
    """f* ≥ value − rounding."""

    value: float
    rounding: float


class Oracle(Protocol):
    precision: float  # The machine epsilon of the arithmetic behind its answers.

    def value(self, x: Tensor, /) -> float: ...

    def cut(self, x: Tensor, slope_out: Tensor, /) -> Cut: ...


@dataclass(frozen=True)
class Settings:
    """The paper's parameters, then two shortcuts that keep its guarantee."""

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


def _rounding(oracle: Oracle, cut: Cut, sums: CutSums) -> float:
    return _ROUNDING_ULPS * oracle.precision * (abs(cut.support) + sums.magnitude)


class Recurrence(Stateful):
    """Five vectors and a few numbers. The state is consistent whenever the oracle is called."""

    saved = ("best", "best_value", "centre", "h", "beta", "rounding", "q0", "eta", "alpha")

    def __init__(self, space: Space, settings: Settings, start: Tensor) -> None:
        """`start` must lie in the box, and becomes this object's own. Call `restart` before `step`."""
        self.space, self.settings = space, settings
        self.best, self.best_value = start, math.inf
        self.centre, self.h, self._trial, self._next_h = (torch.empty_like(start) for _ in range(4))
        self.beta, self.q0, self.eta, self.alpha = -math.inf, 1.0, math.inf, settings.alpha_max
        self.rounding = 0.0  # How far rounding may have lifted the model.
        self._maximum = subproblem_method(settings.subproblem)

    @property
    def exhausted(self) -> bool:
        """The model promises no better point, or the step has shrunk to nothing."""
        return not 0 < self.eta < math.inf or self.alpha <= _SMALLEST_ALPHA

    def restart(self, oracle: Oracle, q0: float | None = None) -> bool:
        """Centre a new model on the best point. Returns False if there is no finite cut there."""
        cut = oracle.cut(self.best, self._next_h)
        sums, split = self.space.mix(self._next_h, self.h.zero_(), self.best, self.best, 1.0, 0.0, 1.0)
        if not math.isfinite(cut.value + cut.support + sums.magnitude):
            self.beta, self.eta = -math.inf, math.inf
            return False
        self.h, self._next_h = self._next_h, self.h
        self.centre.copy_(self.best)
        if not _SQUARES_FIT[0] < -split.slope < _SQUARES_FIT[1] and (square := self.space.dot(self.h, self.h)):
            split = self.space.split(self.centre, self.h, 1 / math.sqrt(square) if square < math.inf else 1.0)
        self.best_value, self.alpha = cut.value, self.settings.alpha_max
        self.q0 = q0 or self.settings.q0 or self._default_q0()
        self.beta = cut.support - self.settings.mu * self.q0
        self.rounding = _rounding(oracle, cut, sums)
        subproblem = Subproblem(self.space, self.centre, self.h, self.q0, split)
        self.eta = self._maximum(subproblem, self.beta - self.best_value) - self.settings.mu
        return True

    def _default_q0(self) -> float:
        """The paper's ½‖x0‖; from zero, ½r² for the distance r at which the first cut has fallen by |f|."""
        square_start, square_slope = self.space.dots((self.centre, self.centre), (self.h, self.h))
        if 0 < square_start < math.inf:
            return math.sqrt(square_start) / 2
        q0 = self.best_value * self.best_value / (2 * square_slope) if square_slope else 0
        return q0 if 0 < q0 < math.inf else 0.5

    def step(self, oracle: Oracle) -> None:
        """One iteration. The model must not be exhausted."""
        space, alpha, mu = self.space, self.alpha, self.settings.mu
        t = 1 / (self.eta + mu)
        space.move(self._trial, self.best, alpha, self.centre, self.h, t)
        cut = oracle.cut(self._trial, self._next_h)
        sums, split = space.mix(self._next_h, self.h, self._trial, self.centre, alpha, mu, t)
        old_best = self.best
        self._keep_better(cut.value)
        if not math.isfinite(cut.support + sums.magnitude):
            self._shrink()
            return

        mu_q = mu * (self.q0 + sums.square_distance / 2)
        beta = self.beta + alpha * (cut.support - mu_q - sums.cut_slope + mu * sums.square_distance - self.beta)
        subproblem = Subproblem(space, self.centre, self._next_h, self.q0, split, self.settings.subproblem_tolerance)
        e = self._maximum(subproblem, beta - self.best_value)
        if self.settings.second_trial and 0 < e < math.inf:
            space.move(self._trial, old_best, alpha, self.centre, self._next_h, 1 / e)
            if self._keep_better(oracle.value(self._trial)):
                e = self._maximum(subproblem, beta - self.best_value)

        self._adapt_alpha(e - mu)
        if e - mu < self.eta:
            self.h, self._next_h, self.beta, self.eta = self._next_h, self.h, beta, e - mu
            self.rounding += alpha * (_rounding(oracle, cut, sums) - self.rounding)

    def _keep_better(self, trial_value: float) -> bool:
        better = -math.inf < trial_value < self.best_value
        if better:
            self.best, self._trial, self.best_value = self._trial, self.best, trial_value
        return better

    def _shrink(self) -> None:
        self.alpha = max(self.alpha * math.exp(-self.settings.kappa), _SMALLEST_ALPHA)

    def _adapt_alpha(self, next_eta: float) -> None:
        """Lengthen the step if η fell by its share δ·α, and shorten it otherwise."""
        settings = self.settings
        ratio = (1 - next_eta / self.eta) / (settings.delta * self.alpha)
        if ratio >= 1:
            growth = math.exp(min(settings.kappa_prime * (ratio - 1), 100))
            self.alpha = min(self.alpha * growth, settings.alpha_max)
        else:
            self._shrink()

    def offer(self, x: Tensor, value: float) -> None:
        """Take a feasible point from elsewhere if it is better; the guarantee only gains by it."""
        if -math.inf < value < self.best_value:
            self.best.copy_(x)
            self.best_value = value

    def lower_bound(self) -> LowerBound:
        """The model's minimum over the box."""
        mu = self.settings.mu
        split = self.space.split(self.centre, self.h, 1 / mu if mu else math.inf)
        mu_q = mu * (self.q0 + split.half_square) if mu else 0.0
        rounding = self.rounding + _ROUNDING_ULPS * torch.finfo(self.h.dtype).eps * abs(split.slope)
        return _finite_bound(self.beta + split.slope + mu_q, rounding)

    def tangent_bound(self, x: Tensor, value: float, gradient: Tensor, precision: float) -> LowerBound:
        """The minimum over the box of the tangent at x, which is tight where f is smooth."""
        mu = self.settings.mu
        split = self.space.split(x, gradient, 1 / mu if mu else math.inf)
        drop = split.slope + (mu * split.half_square if mu else 0.0)
        magnitude = self.space.chord(x, gradient, x, gradient)[2] / 4
        return _finite_bound(value + drop, _ROUNDING_ULPS * precision * (abs(value) + abs(drop) + magnitude))


def _finite_bound(value: float, rounding: float) -> LowerBound:
    return LowerBound(value, rounding) if math.isfinite(value + rounding) else LowerBound(-math.inf, 0.0)
