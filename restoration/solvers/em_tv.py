"""Multiplicative updates for the Poisson loss with total variation, known as EM-TV (Sawatzky and others, 2008).

Each iteration is a Richardson–Lucy step followed by a weighted TV denoising, which takes one step on its dual variable p:

    x = z + τ·(Aᵀ(y / Az) − Aᵀ1 − ∇ᵀp),  with τ about z / Aᵀ1.

In a stack, most of the scene rests on its lower bound or lies outside the frame. Both slow ADMM down, but not this.
"""

import torch

from restoration.kernels.interface import Blend
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.multiplicative import Multiplicative

_LONGEST_STEP = 3  # The greatest τ, as a multiple of the image's range. It sets the step of p.
_DUAL_RELAXATION = 1.5  # The step of p converges below 2.
# The denoising is inexact, so it lags behind the iterate. With more momentum than this, the two would oscillate.
_MOST_MOMENTUM, _MOST_OVERSHOOT = 0.9, 0.5


class EmTv(Multiplicative):
    """Minimises the Poisson loss with total variation. It proves no lower bound."""

    forms = frozenset({Form.TOTAL_VARIATION})
    visible = 1e-3

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._dual = self._x.new_zeros(len(problem.variation.weights), *self._x.shape)
        self._flux, self._divisor = torch.zeros_like(self._x), torch.empty_like(self._x)
        self._overshoot = min(self._overshoot, _MOST_OVERSHOOT)

    def _momentum(self) -> float:
        return min(super()._momentum(), _MOST_MOMENTUM)

    def _update(self, momenta: tuple[float, float]) -> None:
        variation, longest = self.problem.variation, _LONGEST_STEP * self.problem.scale
        # τ is z over this divisor. It exceeds Aᵀ1 by the most that ∇ᵀp can be, so the step leaves x positive.
        divisor = torch.add(self._seen, 2 * sum(variation.weights) * variation.lam, out=self._divisor)
        torch.maximum(divisor, self._z / longest, out=divisor)
        pull = self._pull.add_(divisor).sub_(self._seen)
        trial = self._box.clip_((pull - self._flux).mul_(self._z).div_(divisor))
        blend = Blend(_DUAL_RELAXATION / (longest * variation.square_norm), 0.0, 1.0, 0.0, 1.0)
        variation.kernels.split_variation(
            trial, self._dual, variation.differences, variation.lam, tuple(trial.shape[1:]), blend, self._flux.zero_()
        )
        pull.sub_(self._flux).clamp_(min=0)
        variation.kernels.multiply(self._z, pull, divisor, variation.weights, 0.0, self._box, momenta, self._x)

    def reweight(self, lam: float) -> None:
        ratio = lam / self.problem.variation.lam
        self._dual *= ratio
        self._flux *= ratio
        super().reweight(lam)
