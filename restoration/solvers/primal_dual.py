"""Chambolle and Pock's primal–dual method for TV, under any operator. It sizes its own steps.

It converges while τ·(σ_q·‖A‖² + σ_p·‖∇‖²) ≤ 1. Within that, each step is sized by how far its own variable has lately
moved, as in PDLP (Applegate et al., 2021). The sizes change ever more seldom.
"""

import math

import torch
from torch import Tensor

from restoration.kernels.interface import Blend, LossKind
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver
from restoration.solvers.duality import dual_bound

_SCORE_EVERY, _FIRST_RESIZE, _LONGEST_WAIT = 10, 4, 500
_FIRST_MOVE = 0.05  # The guess at how far a pixel is from its optimum, as a share of the range.


class PrimalDual(Solver):
    forms, has_duals = frozenset({Form.TOTAL_VARIATION}), True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        variation, y = problem.variation, problem.observed
        self._x, self._ahead, self._pull = self.best.clone(), self.best.clone(), torch.empty_like(self.best)
        self._p, self._predicted = self._x.new_zeros(len(variation.weights), *self._x.shape), torch.empty_like(y)
        self._scaled_q = torch.zeros_like(y)  # q over its step.
        self._norms = math.sqrt(problem.square_norm()) or 1.0, math.sqrt(variation.differences.square_norm)
        misfit = (problem.predict(self._x) - y).nan_to_num_().norm().item()
        move = _FIRST_MOVE * problem.scale * math.sqrt(self._x.numel())
        q_move = max(misfit, 0.01 * move * self._norms[0]) if problem.loss == LossKind.L2 else math.sqrt(y.numel())
        # The steps of q and of p, each times its operator's norm.
        self._ratios = [
            q_move / move,
            max(variation.lam * math.sqrt(self._x.numel()), 1e-6 * q_move * self._norms[0]) / move,
        ]
        self._last, self._next_resize, self._unscored = self._snapshot(), _FIRST_RESIZE, False

    def _snapshot(self) -> list[Tensor]:
        return [self._x.clone(), *(dual.clone() for dual in self.duals())]

    def duals(self) -> tuple[Tensor, Tensor]:
        return self._scaled_q * (self._ratios[0] / self._norms[0]), self._p

    def _resize(self) -> None:
        now = self._snapshot()
        x_move, *moves = ((new - old).norm().item() for new, old in zip(now, self._last, strict=True))
        old = self._ratios
        if x_move > 0:
            self._ratios = [math.sqrt(ratio * move / x_move) or ratio for ratio, move in zip(old, moves, strict=True)]
        self._scaled_q *= old[0] / self._ratios[0]
        self._ahead.copy_(self._x)
        self._last, self._next_resize = now, self.n_iter + min(self.n_iter, _LONGEST_WAIT + self.n_iter // 8)

    def step(self) -> None:
        if self.n_iter == self._next_resize:
            self._resize()
        problem, variation, kernels = self.problem, self.problem.variation, self.problem.backend.image
        q_step, p_step = (ratio / norm for ratio, norm in zip(self._ratios, self._norms, strict=True))
        x_step = 1 / sum(ratio * norm for ratio, norm in zip(self._ratios, self._norms, strict=True))
        problem.operator.forward(self._ahead, self._predicted)
        kernels.split_loss(
            self._predicted,
            self._scaled_q,
            problem.observed,
            problem.loss,
            1 / q_step,
            Blend(1.0, 0.0, 1.0, 0.0, q_step),
        )
        problem.operator.adjoint(self._predicted, self._pull)
        scene, blend = tuple(self._x.shape[1:]), Blend(p_step, 0.0, 1.0, 0.0, 1.0)
        kernels.split_variation(self._ahead, self._p, variation.differences, variation.lam, scene, blend, self._pull)
        following = problem.box.clip_(torch.sub(self._x, self._pull, alpha=x_step, out=self._pull))
        torch.lerp(self._x, following, 2.0, out=self._ahead)
        self._x, self._pull, self._unscored = following, self._x, True
        if self.n_iter % _SCORE_EVERY == _SCORE_EVERY - 1:
            self.catch_up()

    def catch_up(self) -> None:
        if self._unscored:
            self._unscored = False
            self.consider(self._x)

    def lower_bound(self, thorough: bool = False) -> float:
        return dual_bound(self.problem, *self.duals(), self.best, thorough)
