"""A few conjugate-gradient iterations on a problem's weighted least-squares fit, under any operator."""

import math

import torch
from torch import Tensor

from restoration.model.problem import Problem, length

_CONVERGED = 1e-5  # Once the gradient has fallen to this share of its first size, only rounding is left.


def fit_data(problem: Problem, start: Tensor, steps: int, penalty: float = 0.0) -> Tensor:
    """Return x after so many iterations on Σ weights·(Ax + background − y)² + penalty·‖x − start‖², without the box."""
    root_weights = ~problem.observed.isnan() * (1 if problem.weights is None else problem.weights.sqrt())
    x, misfit = start.clone(), (problem.observed - problem.expected(start)).nan_to_num_().mul_(root_weights)
    direction, last, floor = torch.zeros_like(x), math.inf, 0.0
    for _ in range(steps):
        descent = problem.back_project(misfit * root_weights).sub_(x - start, alpha=penalty)
        size = length(descent)
        floor = floor or _CONVERGED * size
        if not size > floor:
            break
        # The direction is kept divided by the gradient's length, so that no product depends on the units.
        direction = descent.div_(size).add_(direction, alpha=size / last)
        change = problem.predict(direction).mul_(root_weights)
        if not (curvature := length(change) ** 2 + penalty * length(direction) ** 2) > 0:
            break
        x.add_(direction, alpha=size / curvature)
        misfit.sub_(change, alpha=size / curvature)
        last = size
    return x
