"""Beck and Teboulle's monotone FISTA. Its proximal step is TV denoising within the box, which is solved on its dual."""

import math

import torch
from torch import Tensor

from restoration.kernels.plain import add_gradient_adjoint, gradient, project
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver
from restoration.solvers.duality import dual_bound

_INNER_ITERATIONS = 10


def _next_momentum(t: float) -> float:
    return (1 + math.sqrt(1 + 4 * t * t)) / 2


class Mfista(Solver):
    """Accelerated proximal gradient descent whose objective never rises, for the `l2` loss with total variation."""

    forms, only_loss, needs_blur = frozenset({Form.TOTAL_VARIATION}), "l2", True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._lipschitz = problem.square_norm()
        self._point, self._t = problem.start.clone(), 1.0
        self._dual = gradient(torch.zeros_like(problem.start), problem.variation.differences.weights)

    def _residual(self, x: Tensor) -> Tensor:
        return self.problem.predict(x).sub_(self.problem.observed).nan_to_num_(0.0)

    def _denoise(self, noisy: Tensor) -> Tensor:
        """Return the proximal point by fast gradient projection on the dual, warm-started from the last call."""
        variation, box = self.problem.variation, self.problem.box
        weights, isotropic = variation.differences
        radius, step = variation.lam / self._lipschitz, 1 / variation.differences.square_norm

        def primal(dual: Tensor) -> Tensor:
            return box.clip_(add_gradient_adjoint(-dual, weights, noisy.clone()))

        ahead, t = self._dual, 1.0
        for _ in range(_INNER_ITERATIONS):
            dual = project(ahead.add(gradient(primal(ahead), weights), alpha=step), radius, isotropic)
            next_t = _next_momentum(t)
            ahead, self._dual, t = dual.lerp(self._dual, (1 - t) / next_t), dual, next_t
        return primal(self._dual)

    def step(self) -> None:
        previous, t, next_t = self.best.clone(), self._t, _next_momentum(self._t)
        z = self._denoise(self._point - self.problem.back_project(self._residual(self._point)) / self._lipschitz)
        self.consider(z)
        self._point = self.best + t / next_t * (z - self.best) + (t - 1) / next_t * (self.best - previous)
        self._t = next_t

    def lower_bound(self, thorough: bool = False) -> float:
        return dual_bound(self.problem, self._residual(self.best), self._lipschitz * self._dual, self.best, thorough)
