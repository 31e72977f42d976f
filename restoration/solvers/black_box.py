"""The general-purpose optimizer of `osga_torch` as a solver, for a regularizer that is known only as a function.

Its quasi-Newton and momentum searches make up for the smoothing that the solver for images cannot apply here.
"""

import math

import torch
from torch import Tensor

from osga_torch import OSGA, Status
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver


class BlackBox(Solver):
    """Minimises the whole objective from its values and subgradients alone."""

    forms = frozenset({Form.BLACK_BOX, Form.SUBGRADIENT})
    work_per_iteration = 20

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        # The optimizer works in units of the image's range, rounded to a power of two so that no digit changes.
        self._unit = 2.0 ** round(math.log2(problem.scale))
        self._x = (problem.start / self._unit).requires_grad_()
        lower, upper = (end / self._unit for end in problem.box)
        self._optimizer = OSGA([self._x], lower, upper, distributed=False)

    def _closure(self) -> Tensor:
        with torch.no_grad():
            slope = torch.empty_like(self.best)
            value = self.problem.cut(self._x.detach() * self._unit, slope).value
            self._x.grad = slope.mul_(self._unit)
        return slope.new_tensor(value)

    @property
    def exhausted(self) -> bool:
        return self.n_iter > 0 and self._optimizer.status != Status.RUNNING

    def step(self) -> None:
        value = float(self._optimizer.step(self._closure))
        self.consider(self._x.detach() * self._unit, value)

    def lower_bound(self, thorough: bool = False) -> float:
        return self._optimizer.lower_bound
