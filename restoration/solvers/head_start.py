"""A few ADMM iterations do what costs OSGA a hundred. OSGA goes on from there, and proves the bound."""

import math

from torch import Tensor

from restoration.arrays.missing import any_missing
from restoration.kernels.interface import LossKind
from restoration.model.problem import Problem
from restoration.model.regularizers.variation import Variation
from restoration.solvers.admm import Admm
from restoration.solvers.loop import solve

# The unseen border settles last, so the iterations go by its share of the image: its width over the image's side.
_PER_BORDER, _FEWEST, _MOST = 1200, 12, 48
_SMALL = 10**6  # Pixels. Such an image and its tiles all get the most, and so agree.


def head_start(problem: Problem) -> Tensor | None:
    """None unless it is a plain deblurring with the `l2` loss."""
    model = problem.model
    if model is None or problem.keep_start or problem.loss != LossKind.L2 or Admm.obstacle(model):
        return None
    if not isinstance(problem.regularizer, Variation) or not problem.regularizer.lam:
        return None
    if not model.psf.is_blur or model.psf.rank != 2 or any_missing(problem.observed):
        return None
    border = max(model.psf.shape) / math.sqrt(problem.observed[0].numel())
    is_small = problem.observed[0].numel() < _SMALL
    iterations = _MOST if is_small else min(max(round(_PER_BORDER * border), _FEWEST), _MOST)
    return solve(Admm(problem), iterations, stage="finding a start").solver.best
