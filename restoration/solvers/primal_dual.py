"""The primal–dual method of Chambolle and Pock (2011), for any linear operator and any regularizer with a splitting.

With x̄ = 2x − (the previous x), one iteration is

    q ← prox of σ·loss* at q + σ·A·x̄
    p ← prox of σ'·g* at p + σ'·K·x̄
    x ← prox of τ·(the terms on x itself) at x − τ·(Aᵀq + Kᵀp).

The steps are balanced by how far each variable has lately moved, as in PDLP (Applegate et al., 2021), so there is none
to set. They change ever more seldom. `splittings.py` holds the regularizer's part, and explains the steps.
"""

import math

import torch
from torch import Tensor

from restoration.kernels import plain
from restoration.kernels.interface import Blend, LossKind
from restoration.model.problem import Problem, length
from restoration.model.regularizers.base import Form
from restoration.model.regularizers.convex import WithDual
from restoration.solvers.base import Solver
from restoration.solvers.duality import dual_bound
from restoration.solvers.splittings import splitting_for

_SCORE_EVERY = 10  # Iterations between evaluations of the objective.
_FIRST_REBALANCE, _LONGEST_WAIT = 4, 500  # The wait between rebalancings doubles, up to about this many iterations.
_FIRST_MOVE = 0.05  # The first guess at how far a pixel is from its optimum, as a share of the image's range.


class PrimalDual(Solver):
    """The primal–dual method. Its dual variables prove a lower bound for every built-in regularizer that it takes."""

    forms = frozenset({Form.TRANSFORM_NORM, Form.GENERALIZED_VARIATION, Form.SEPARABLE, Form.PROX})
    has_duals = True
    keeps_best_scored = True

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._x, self._ahead, self._pull = self.best.clone(), self.best.clone(), torch.empty_like(self.best)
        self._predicted = torch.empty_like(problem.observed)
        self._scaled_q = torch.zeros_like(problem.observed)  # The loss's dual variable q, divided by its step.
        self._norm = math.sqrt(problem.square_norm()) or 1.0
        root_count = math.sqrt(self._x.numel())
        x_move = _FIRST_MOVE * problem.scale * root_count
        q_move = self._first_q_move(x_move)
        self._q_reach, pull = q_move / x_move, q_move * self._norm
        # The dual variable of a norm is about λ at every pixel. Of the caller's regularizer nothing is known.
        p_move = problem.regularizer.lam * root_count if problem.regularizer.is_known_convex else 0.1 * pull
        self._splitting = splitting_for(problem, max(p_move, 1e-6 * pull) / x_move)
        self._last, self._next_rebalance, self._unscored = self._snapshot(), _FIRST_REBALANCE, False
        self.latest_value = self.best_value

    def _first_q_move(self, x_move: float) -> float:
        """Return a guess at the norm of the optimal q, which is the loss's gradient at the minimiser."""
        problem = self.problem
        weights = torch.ones_like(problem.observed) if problem.weights is None else problem.weights
        if problem.loss != LossKind.L2:
            return length(weights)
        misfit = (problem.expected(self._x) - problem.observed).nan_to_num_().mul_(weights)
        return max(length(misfit), 0.01 * x_move * self._norm * weights.median().item())

    @property
    def _q(self) -> Tensor:
        return self._scaled_q * (self._q_reach / self._norm)

    def _snapshot(self) -> list[Tensor]:
        return [self._x.clone(), self._q, *(variable.clone() for variable in self._splitting.variables)]

    def _rebalance(self) -> None:
        """Move each reach halfway, on a logarithmic scale, to the distance that its variable has lately covered."""
        now = self._snapshot()
        x_move, *moves = (length(new - old) for new, old in zip(now, self._last, strict=True))
        if x_move > 0:
            old = [self._q_reach, *self._splitting.reaches]
            new = [math.sqrt(reach * move / x_move) or reach for reach, move in zip(old, moves, strict=True)]
            self._q_reach, *self._splitting.reaches = new
            self._scaled_q *= old[0] / new[0]
        self._ahead.copy_(self._x)
        self._last, self._next_rebalance = now, self.n_iter + min(self.n_iter, _LONGEST_WAIT + self.n_iter // 8)

    def step(self) -> None:
        if self.n_iter == self._next_rebalance:
            self._rebalance()
        splitting = self._splitting
        x_step = 1 / (self._q_reach * self._norm + sum(splitting.reaches[:1]) * splitting.coupling)
        self._ascend_loss()
        splitting.ascend(self._ahead, self._pull)
        following = splitting.prox(torch.sub(self._x, self._pull, alpha=x_step, out=self._pull), x_step)
        torch.lerp(self._x, following, 2.0, out=self._ahead)
        self._x, self._pull, self._unscored = following, self._x, True
        if self.n_iter % _SCORE_EVERY == _SCORE_EVERY - 1:
            self.catch_up()

    def _ascend_loss(self) -> None:
        """Update q, and write Aᵀq to `_pull`."""
        problem, step = self.problem, self._q_reach / self._norm
        arguments = problem.expected(self._ahead, self._predicted), self._scaled_q, problem.observed, problem.loss
        blend = Blend(1.0, 0.0, 1.0, 0.0, step)
        if problem.weights is None:
            problem.backend.image.split_loss(*arguments, 1 / step, blend)
        else:
            plain.split_loss(*arguments, problem.weights / step, blend)
        problem.operator.adjoint(self._predicted, self._pull)

    def catch_up(self) -> None:
        if not self._unscored:
            return
        x, self._unscored = self._splitting.feasible(self._x), False
        self.latest_value = self._splitting.value(x)
        # Without a finite objective to compare by, the latest iterate is the best.
        if self.latest_value <= self.best_value or not math.isfinite(self.best_value):
            self.best.copy_(x)
            self.best_value = self.latest_value

    def duals(self) -> tuple[Tensor, Tensor] | None:
        q = self._q
        p = self._splitting.dual(self._x, q)
        return None if p is None else (q, p)

    def lower_bound(self, thorough: bool = False) -> float:
        regularizer = self.problem.regularizer
        if (duals := self.duals()) is None or not isinstance(regularizer, WithDual):
            return -math.inf
        # TGV's dual variable meets one of its two limits only at convergence, so both variables are shrunk to fit.
        q, p = (dual / max(1.0, regularizer.overshoot(duals[1])) for dual in duals)
        return dual_bound(self.problem, q, p, self.best, thorough)
