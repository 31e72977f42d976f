"""The interface that every solver has."""

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar

from torch import Tensor

from restoration.model.problem import Model, Problem
from restoration.model.regularizers.base import Form


class Solver(ABC):
    """An iterative method for a `Problem`. It holds the best feasible point so far, and that point's true objective.

    The class variables declare which problems it takes, and `choice.py` chooses a solver from them.
    """

    forms: ClassVar[frozenset[Form]] = frozenset()  # The forms in which it can use a regularizer.
    only_loss: ClassVar[str | None] = None  # The one loss that it takes, if it does not take all.
    needs_blur: ClassVar[bool] = False  # Whether the operator must be a blur, so that `problem.model` is set.
    has_duals: ClassVar[bool] = False  # Whether `duals` returns them.
    keeps_best_scored: ClassVar[bool] = False  # Whether its result depends on which iterates `catch_up` has scored.
    is_unregularized: ClassVar[bool] = False  # Whether it ignores the regularizer.

    visible = 1e-3  # The mean change of the picture, as a share of its range, below which the stopping rule ends it.
    least_ratio = 0.0  # In the long run, its change from one check to the next shrinks by no less than this ratio.
    usual_iterations: int | None = None  # The default number of iterations of a solver that has no stopping rule.
    work_per_iteration = 1  # About how many times an iteration applies the operator.
    starts_near_optimum = False
    latest_value: float | None = None  # The objective at the latest iterate, if the solver keeps it.
    length: int | None = None  # The number of iterations, if the method fixes it.

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.best = problem.start.clone()
        self.best_value = self.start_value = problem.value(self.best)
        self.n_iter = 0

    @staticmethod
    def obstacle(model: Model) -> str | None:
        """Return the feature of the model's PSF or boundary that this solver cannot take, or None."""
        return None

    @property
    def exhausted(self) -> bool:
        """Whether no further iteration can improve the result."""
        return False

    @abstractmethod
    def step(self) -> None:
        """Run one iteration. `n_iter` is the number of iterations before this one."""

    def catch_up(self) -> None:  # noqa: B027
        """Bring `best` up to date, in a solver that does not evaluate the objective at every iterate."""

    def lower_bound(self, thorough: bool = False) -> float:
        """Return a number that is proven not to exceed the minimum. `thorough` spends more work on a tighter one."""
        return -math.inf

    def duals(self) -> tuple[Tensor, Tensor] | None:
        """Return the dual variables of the loss and of the regularizer, or None if the solver has none."""
        return None

    def rescale(self, scale: float) -> None:
        """Size the following iterations for an image whose values span `scale`."""
        self.problem = replace(self.problem, scale=scale)

    def consider(self, x: Tensor, value: float | None = None) -> float:
        """Keep the feasible point x if it is the best so far, and return its objective."""
        value = self.problem.value(x) if value is None else value
        if value < self.best_value:
            self.best.copy_(x)
            self.best_value = value
        return value
