"""The projected subgradient method, with the paper's two step rules."""

import math

import torch

from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver


class Psga(Solver):
    """PSGA-1, which takes x ← clip(x − s·g) with s = 5 / (√k·‖g‖).

    If the box is wider than 1, s is multiplied by the image's range.
    """

    forms = frozenset({Form.SUBGRADIENT})

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._x, self._slope = problem.start.clone(), torch.empty_like(problem.start)
        problem.cut(self._x, self._slope)

    def _first_step(self) -> float:
        norm = self._slope.norm().item()
        unit = 1.0 if self.problem.box.upper - self.problem.box.lower <= 1 else self.problem.scale
        return 5 * unit / norm if norm else 0.0

    def step(self) -> None:
        self.problem.box.clip_(self._x.sub_(self._slope, alpha=self._first_step() / math.sqrt(self.n_iter + 1)))
        self.consider(self._x, self.problem.cut(self._x, self._slope).value)


class Psga2(Psga):
    """PSGA-2, which takes the step length s = 0.1 / √k."""

    def _first_step(self) -> float:
        return 0.1
