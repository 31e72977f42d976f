"""A start for TV problems from one linear filter: the minimiser with ½ρ‖∇x‖² in the place of λ·TV."""

import math

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.kernels.interface import LossKind
from restoration.kernels.plain import crop
from restoration.model.problem import Problem
from restoration.model.regularizers.variation import Variation
from restoration.solvers.grid import PeriodicGrid

# ρ·scale/λ. For `l2` it says that a typical difference is a fiftieth of the image's range.
_STIFFNESS = {LossKind.L2: 50.0, LossKind.L1: 1.0}


def filtered_start(problem: Problem, grid: PeriodicGrid | None = None) -> Tensor | None:
    """A feasible point that may or may not be better than the problem's own start, or None."""
    model, regularizer = problem.model, problem.regularizer
    if model is None or problem.keep_start or problem.loss not in _STIFFNESS or not isinstance(regularizer, Variation):
        return None
    is_shared = grid is not None
    grid, y = grid or PeriodicGrid(problem, is_for_start=True), problem.observed
    stiffness = _STIFFNESS[problem.loss] * regularizer.lam
    if problem.loss == LossKind.L1:
        low, high = problem.start.aminmax()
        y = y.where((y > low) & (y < high), math.nan)  # A linear filter would smear impulses.
    else:
        stiffness /= problem.scale
    y = fill_missing(y)
    if y.shape[1:] != grid.shape:
        y = _surround(y, problem.start, grid)
    gain = grid.blur_power.add(grid.laplacian, alpha=max(stiffness, 1e-6)).add_(1e-12).reciprocal_()
    spectrum = grid.blur.clone() if is_shared else grid.blur  # A grid of our own is spent, to save memory.
    torch.view_as_real(spectrum).mul_(gain[..., None])
    guess = torch.empty_like(problem.start)
    grid.fourier.filter(y, spectrum, guess, conjugate=True)
    return problem.box.clip_(guess)


def _surround(y: Tensor, scene: Tensor, grid: PeriodicGrid) -> Tensor:
    """The filter would ring at the frame's edge, unless what lies beyond is the blur of a like scene."""
    blurred = grid.spread(scene)
    grid.fourier.filter(blurred, grid.blur, blurred)
    crop(blurred, y.shape[1:]).copy_(y)
    return blurred
