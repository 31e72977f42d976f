"""A start for OSGA from a few ADMM iterations, which do the work of a hundred of its own."""

import math

from torch import Tensor

from restoration.arrays.missing import any_missing
from restoration.kernels.interface import LossKind
from restoration.model.problem import Problem
from restoration.model.regularizers.variation import Variation
from restoration.solvers.admm import Admm
from restoration.solvers.loop import solve

# The scene outside the frame converges last, so the number of iterations is proportional to the PSF's width divided by
# the image's side, within these limits.
_PER_BORDER, _FEWEST, _MOST = 1200, 12, 48
_SMALL = 10**6  # An image of fewer pixels gets the most iterations, so that it agrees with its tiles.


def head_start(problem: Problem) -> Tensor | None:
    """Return the start, or None unless the problem is a 2-D deblurring with TV, the `l2` loss and no missing pixels."""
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
