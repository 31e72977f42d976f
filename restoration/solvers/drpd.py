"""Boţ and Hendrich's two Douglas–Rachford primal–dual methods, for loss(Ax) + λ·TV(x) over a box.

The dual variable is a pair, with one part for the loss and one for TV. L stands for the operator of either part.
"""

import torch
from torch import Tensor

from restoration.kernels.interface import LossKind
from restoration.kernels.plain import add_gradient_adjoint, gradient, project, prox_loss
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver
from restoration.solvers.duality import dual_bound

Dual = tuple[Tensor, Tensor]
# The source's parameters are not known. These did best over several images and blurs.
_RELAXATION, _VARIATION_SIGMA = 1.7, 10.0
_LOSS_SIGMA = {LossKind.L2: 0.3, LossKind.L1: 10.0, LossKind.POISSON: 3.0}


class _PrimalDual(Solver):
    """The step sizes and the elementary steps that both methods share."""

    forms, needs_blur = frozenset({Form.TOTAL_VARIATION}), True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        variation, scale = problem.variation, problem.scale
        self._x = problem.start.clone()
        self._v = self._feasible = (
            torch.zeros_like(problem.observed),
            0 * gradient(self._x, variation.differences.weights),
        )
        loss_sigma = _LOSS_SIGMA[problem.loss] / (1 if problem.loss == LossKind.L2 else scale)
        self._sigmas = loss_sigma, max(_VARIATION_SIGMA * variation.lam / scale, 1e-6 * loss_sigma)
        # The steps satisfy τ·Σσ‖L‖² < 1. The first method's limit is 4, because it halves both steps.
        self._tau = 0.99 / (loss_sigma * problem.square_norm() + self._sigmas[1] * variation.differences.square_norm)

    def _descend(self, x: Tensor, v: Dual) -> Tensor:
        """Return x − τ·ΣLᵀv."""
        weights = self.problem.variation.differences.weights
        return x.sub(add_gradient_adjoint(v[1], weights, self.problem.back_project(v[0])), alpha=self._tau)

    def _ascend(self, v: Dual, x: Tensor) -> Dual:
        """Return v + σ·Lx."""
        field = gradient(x, self.problem.variation.differences.weights)
        return v[0].add(self.problem.predict(x), alpha=self._sigmas[0]), v[1].add(field, alpha=self._sigmas[1])

    def _prox_conjugates(self, v: Dual, sigma: float) -> Dual:
        """Return the proximal points of both conjugates, and keep them for the lower bound."""
        problem, s = self.problem, v[0] / sigma
        loss_part = sigma * (s - prox_loss(s, problem.observed, problem.loss, 1 / sigma))
        self._feasible = (loss_part, project(v[1], problem.variation.lam, problem.variation.differences.isotropic))
        return self._feasible

    def lower_bound(self, thorough: bool = False) -> float:
        return dual_bound(self.problem, *self._feasible, self.best, thorough)


class Drpd1(_PrimalDual):
    """The first method, which applies every operator and its adjoint twice in an iteration."""

    def step(self) -> None:
        p = self.problem.box.clip_(self._descend(self._x, self._v))
        w = 2 * p - self._x
        q = self._prox_conjugates(self._ascend(self._v, w), 2 * self._sigmas[0])
        r = 2 * q[0] - self._v[0], 2 * q[1] - self._v[1]
        z = self._descend(w, r)
        self._x.add_(z - p, alpha=_RELAXATION)
        for v, moved, nearest in zip(self._v, self._ascend(r, 2 * z - w), q, strict=True):
            v.add_(moved - nearest, alpha=_RELAXATION)
        self.consider(p)


class Drpd2(_PrimalDual):
    """The second method, which applies every operator and its adjoint once in an iteration."""

    def step(self) -> None:
        p = self.problem.box.clip_(self._descend(self._x, self._v))
        q = self._prox_conjugates(self._ascend(self._v, 2 * p - self._x), self._sigmas[0])
        self._x.lerp_(p, _RELAXATION)
        for v, nearest in zip(self._v, q, strict=True):
            v.lerp_(nearest, _RELAXATION)
        self.consider(p)
