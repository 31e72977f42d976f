"""On a large photo, a few ADMM iterations do what costs OSGA a hundred. OSGA goes on from there, and proves the bound."""

import math
from dataclasses import replace

from restoration.arrays.missing import any_missing
from restoration.kernels.interface import LossKind
from restoration.model.problem import Problem
from restoration.solvers import obstacle
from restoration.solvers.admm import Admm
from restoration.solvers.loop import solve

LARGE = 10**6  # Pixels. Below this, the search for λ has usually left a start already.
# The unseen border settles last, so the iterations go by its share of the image: its width over the image's side.
_PER_BORDER, _FEWEST, _MOST = 1200, 20, 48


def with_head_start(problem: Problem) -> Problem:
    """Unchanged, unless it is a plain deblurring with the `l2` loss."""
    model = problem.model
    if model is None or problem.keep_start or problem.loss != LossKind.L2 or obstacle("admm", model):
        return problem
    if not model.psf.is_blur or model.psf.rank != 2 or any_missing(problem.observed):
        return problem
    border = max(model.psf.shape) / math.sqrt(problem.observed[0].numel())
    iterations = min(max(round(_PER_BORDER * border), _FEWEST), _MOST)
    start = solve(Admm(problem), iterations, stage="finding a start").solver.best
    return replace(problem, start=start, keep_start=True, starts_near_optimum=True)
