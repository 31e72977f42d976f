"""The optimal subgradient algorithm (OSGA) on a restoration problem, both as published and tuned for images."""

import torch
from torch import Tensor

from osga_torch.recurrence import Cut, Recurrence, Settings
from restoration.model.problem import Problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver
from restoration.solvers.filtered_start import filtered_start
from restoration.solvers.head_start import head_start

# These hold for an image whose range is 1. docs/image-models.md says how they were chosen.
_Q0_PER_PIXEL = 5.6e-4
_SMOOTHING, _SMOOTHING_DELAY = 0.07, 3.5  # Huber's width at iteration k is _SMOOTHING / (k + _SMOOTHING_DELAY).
_ALPHA_FLOOR, _ALPHA_DELAY = 0.2, 10  # The shortest step at iteration k is _ALPHA_FLOOR / (k + _ALPHA_DELAY).
# A start near the optimum multiplies Q0 by the first number, and counts as the second's iterations.
_NEAR_Q0, _NEAR_AGE = 0.005, 100


class PaperOsga(Solver):
    """OSGA with the paper's parameters and start. This object is also the oracle that the recurrence calls."""

    forms = frozenset({Form.SUBGRADIENT})

    def __init__(self, problem: Problem, subproblem: str = "active-set") -> None:
        super().__init__(problem)
        self.precision = torch.finfo(problem.start.dtype).eps
        self.recurrence = Recurrence(problem.space, self._prepare(subproblem), self.best.view(-1))
        self.recurrence.restart(self)

    def _prepare(self, subproblem: str) -> Settings:
        return Settings(subproblem=subproblem)

    def _smoothing(self) -> float:
        return 0.0

    def value(self, x: Tensor) -> float:
        return self.problem.value(x.view_as(self.best))

    def cut(self, x: Tensor, slope_out: Tensor) -> Cut:
        return self.problem.cut(x.view_as(self.best), slope_out.view_as(self.best), self._smoothing())

    @property
    def exhausted(self) -> bool:
        return self.recurrence.exhausted

    def step(self) -> None:
        self.recurrence.step(self)
        self.best, self.best_value = self.recurrence.best.view_as(self.best), self.recurrence.best_value

    def lower_bound(self, thorough: bool = False) -> float:
        bound, rounding = self.recurrence.lower_bound()
        return bound - rounding


class Osga(PaperOsga):
    """OSGA that starts from a linear filter, smooths the kinks ever less, and evaluates one point in an iteration.

    A smoothed gradient still gives a linear function below the true objective, so the lower bound remains a proof.
    docs/image-models.md gives the reason for each choice.
    """

    def _prepare(self, subproblem: str) -> Settings:
        problem = self.problem
        guess = head_start(problem) if problem.wants_head_start else None
        self.starts_near_optimum = guess is not None
        if guess is not None or (guess := filtered_start(problem)) is not None:
            self.consider(guess)
        return Settings(
            q0=_Q0_PER_PIXEL * problem.scale**2 * self.best.numel() * (_NEAR_Q0 if self.starts_near_optimum else 1),
            delta=0.82,
            alpha_max=0.56,
            kappa=0.41,
            kappa_prime=0.16,
            subproblem=subproblem,
            second_trial=False,
            subproblem_tolerance=0.1,
        )

    def _smoothing(self) -> float:
        age = self.n_iter + (_NEAR_AGE if self.starts_near_optimum else 0)
        return _SMOOTHING * self.problem.scale / (age + _SMOOTHING_DELAY)

    def step(self) -> None:
        # Smoothing keeps η from falling as fast as the step rule expects, which would shrink α to nothing.
        self.recurrence.alpha = max(self.recurrence.alpha, _ALPHA_FLOOR / (self.n_iter + _ALPHA_DELAY))
        super().step()
