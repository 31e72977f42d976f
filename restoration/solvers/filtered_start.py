"""A start for total-variation problems from one Tikhonov filter, which minimises ½‖Ax − y‖² + ½ρ‖∇x‖²."""

import math

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.kernels.interface import LossKind
from restoration.kernels.plain import crop
from restoration.model.problem import Problem
from restoration.model.regularizers.variation import Variation
from restoration.solvers.grid import PeriodicGrid

# ρ per unit of λ. For `l2` it is divided by the image's range, and assumes that a typical difference between neighbours
# is a fiftieth of that range.
_TIKHONOV_WEIGHT = {LossKind.L2: 50.0, LossKind.L1: 1.0}


def filtered_start(problem: Problem, grid: PeriodicGrid | None = None) -> Tensor | None:
    """Return the filtered image within the box, or None if the filter does not suit the problem.

    The result need not be better than the problem's own start.
    """
    model, regularizer = problem.model, problem.regularizer
    if (
        model is None
        or problem.keep_start
        or problem.loss not in _TIKHONOV_WEIGHT
        or not isinstance(regularizer, Variation)
    ):
        return None
    is_shared = grid is not None
    grid, y = grid or PeriodicGrid(problem, is_for_start=True), problem.observed
    weight = _TIKHONOV_WEIGHT[problem.loss] * regularizer.lam
    if problem.loss == LossKind.L1:
        low, high = problem.start.aminmax()
        y = y.where((y > low) & (y < high), math.nan)  # A linear filter would smear impulses.
    else:
        weight /= problem.scale
    y = fill_missing(y)
    if y.shape[1:] != grid.shape:
        y = _surround(y, problem.start, grid)
    gain = grid.blur_power.add(grid.laplacian, alpha=max(weight, 1e-6)).add_(1e-12).reciprocal_()
    # A grid that nobody else uses is overwritten, to save memory.
    spectrum = grid.blur.clone() if is_shared else grid.blur
    torch.view_as_real(spectrum).mul_(gain[..., None])
    guess = torch.empty_like(problem.start)
    grid.fourier.filter(y, spectrum, guess, conjugate=True)
    return problem.box.clip_(guess)


def _surround(y: Tensor, scene: Tensor, grid: PeriodicGrid) -> Tensor:
    """Return y on the whole grid, surrounded by the blur of `scene`, so that the filter does not ring at its edge."""
    blurred = grid.spread(scene)
    grid.fourier.filter(blurred, grid.blur, blurred)
    crop(blurred, y.shape[1:]).copy_(y)
    return blurred
