"""Deciding how much of a thin widefield stack's haze belongs to the unseen planes beyond its faces.

The data hardly say in which plane smooth light lies, so the regularizer decides, and it errs both ways. Good's roughness
falls when detail stands on a pedestal, so in a slice of a thick sample it draws haze into the planes that are in focus.
It also smooths along z, so it spills a thin sample's light over the faces. A short pilot solve shows which kind of
sample this is, and a price on the light inside the stack, or on that outside, then cancels the error.
"""

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.soft_masks import feathered
from restoration.model.problem import Problem

PILOT_ITERATIONS = 20
_FAR = 0.25  # A plane is far from the stack if its detail reaches the stack with less than this share of its contrast.
# The sample counts as thin if far planes give less than the first share of the light, and as thick from the second.
_FAR_SHARES = 0.08, 0.2
# The pilot is smoother than the solution, so the pull that it shows is multiplied by this, as set on simulated slices.
_PULL_OVER_PILOT = 3.3
_OUTSIDE_PRICE = 0.005  # A thin sample's light costs this share more in far planes.
_REACH = 4  # The pull is averaged over a box of this radius in pixels, applied twice.


def price_of_light(problem: Problem, pilot: Tensor, seen: Tensor) -> Tensor:
    """Return the factor on the cost of each voxel's light. `seen` is that cost, Aᵀ1, and `pilot` is a rough scene."""
    focus = pilot.new_tensor(_focus(problem))[:, None, None]
    light = (pilot - float(problem.box.lower)).clamp_(min=0).mul_(seen).sum((0, 2, 3))
    far_share = light[focus.flatten() < _FAR].sum().item() / (light.sum().item() or 1)
    thickness = float(np.interp(far_share, _FAR_SHARES, (0, 1)))
    inside = thickness * _PULL_OVER_PILOT * _pull_on_haze(problem, pilot) / seen.max()
    return (inside * focus).add_(1 + (1 - thickness) * _OUTSIDE_PRICE * (1 - focus))


def _focus(problem: Problem) -> np.ndarray:
    """Return how sharply the stack sees each plane of the scene, from 1 for its own planes down to 0."""
    assert problem.model is not None
    energies = np.square(problem.model.psf.weights).sum((1, 2))[::-1]
    norms = np.sqrt(np.convolve(energies, np.ones(problem.observed.shape[1])))
    before, after = problem.model.margins[0]
    return np.asarray((norms / norms[before : len(norms) - after].min()).clip(0, 1))


def _pull_on_haze(problem: Problem, scene: Tensor) -> Tensor:
    """Return λ‖∇√x‖²/x, which is the roughness that a unit of even light would save, as one plane of local means."""
    assert problem.model is not None
    planes = scene.narrow(1, problem.model.margins[0][0], problem.observed.shape[1])
    roughness = sum(slope.square_() for slope in torch.gradient(planes.sqrt(), dim=(2, 3)))
    rough, bright = (feathered(feathered(part.mean(1, keepdim=True), _REACH), _REACH) for part in (roughness, planes))
    return problem.regularizer.lam * rough / bright
