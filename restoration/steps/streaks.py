"""Streaks of lamps that the PSF does not quite explain. Fitted by least squares, they would ring all over the picture.

A rough solution under the `l1` loss lets them stand out, and draws each streak together into its lamp.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from osga_torch.box import Box
from restoration.arrays.soft_masks import grown, ramp
from restoration.model.problem import Model, Problem, blur_problem
from restoration.solvers.loop import solve
from restoration.solvers.rough import quickest_solver
from restoration.steps.base import Step

_LAM, _ITERATIONS, _LEAST_REACH = 0.15, 30, 4
_UNEXPLAINED, _CLEAR_OF_NOISE = 0.03, 2.3  # The misfit that texture does not leave, of white; nor noise, in σ.
_LAMP_FADE = 0.45, 0.75  # The brightness from which a part of the rough solution counts as a lamp, and wholly so.


class Lamps(NamedTuple):
    picture: Tensor
    share: Tensor  # Of each pixel of the result that is to come from it.


@dataclass(frozen=True)
class Streaks(Step):
    """They count as missing, and the lamps are put back afterwards."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Lamps]:
        return _without_streaks(values, model)

    def after(self, picture: Tensor, lamps: Lamps, problem: Problem | None) -> Tensor:
        return picture.lerp_(lamps.picture, lamps.share)


def _without_streaks(observed: Tensor, model: Model) -> tuple[Tensor, Lamps]:
    boundary = "periodic" if model.boundary == "periodic" else "unknown"
    robust = replace(model, loss="l1", regularizer="itv", boundary=boundary, box=Box(0.0, 1.0))
    pictures, misfit = [], torch.zeros_like(observed[:1])
    for channel in observed.split(1):  # One at a time, to spare memory.
        problem = blur_problem(channel, robust, _LAM)
        solver, pace = quickest_solver(problem)
        scene = solve(solver, pace * _ITERATIONS, stage="finding lamps").solver.best
        misfit = misfit.fmax((channel - problem.predict(scene)).abs())
        pictures.append(problem.picture(scene))
    least = max(_UNEXPLAINED, _CLEAR_OF_NOISE * model.sigma)
    streaks = grown((functional.avg_pool2d(misfit, 3, 1, 1) > least).to(observed.dtype), 1)
    rough = torch.cat(pictures)
    is_lamp = ramp(rough.amax(0, keepdim=True), *_LAMP_FADE)
    reach = max(max(model.psf.shape) // 8, _LEAST_REACH)
    is_unseen = (3 * functional.avg_pool2d(streaks, 2 * reach + 1, 1, reach) - 1).clamp_(0, 1)
    share = is_unseen.maximum(is_lamp * grown(streaks, reach))
    return observed.masked_fill(streaks > 0, math.nan), Lamps(rough, share)
