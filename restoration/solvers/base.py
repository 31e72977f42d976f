"""What all solvers share."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from restoration.model.problem import Model, Problem


class Solver(ABC):
    """Holds the best feasible point so far, and its true objective."""

    is_unregularized = False  # It has a loss of its own, the poisson one, and no regularizer.
    visible = 1e-3  # The mean change, over the range, below which the picture has settled.
    usual_iterations: int | None = None  # For a solver that never settles.
    starts_near_optimum = False
    length: int | None = None  # Its number of iterations, if that is fixed.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best = problem.start.clone()
        self.best_value = self.start_value = problem.value(self.best)
        self.n_iter = 0

    @staticmethod
    def obstacle(model: Model) -> str | None:
        """The loss or boundary of `model` that this solver cannot handle, if there is one."""
        return None

    @property
    def exhausted(self) -> bool:
        """No further step can help."""
        return False

    @abstractmethod
    def step(self) -> None:
        """One iteration; `n_iter` counts those before it."""

    def catch_up(self) -> None:  # noqa: B027
        """Bring `best` up to date, for a solver that does not score every iterate."""

    def lower_bound(self, thorough: bool = False) -> float:
        """A number that the optimum is proven not to lie below. `thorough` spends more on a tighter one."""
        return -math.inf

    def duals(self) -> tuple[Tensor, Tensor] | None:
        """Those of the loss and of TV, for a solver that has them."""
        return None

    def consider(self, x: Tensor, value: float | None = None) -> float:
        """Keep the feasible point x if it is the best yet, and return its objective."""
        value = self.problem.value(x) if value is None else value
        if value < self.best_value:
            self.best.copy_(x)
            self.best_value = value
        return value
