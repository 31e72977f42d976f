"""Light streaks that the PSF does not fully explain. A least-squares fit to them would ring across the picture.

A rough solution under the `l1` loss leaves them in its residual, and gathers each streak back into its highlight.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from osga_torch.box import Box
from restoration.arrays.soft_masks import grown, ramp
from restoration.model.problem import Model, Solution, blur_problem
from restoration.solvers.loop import solve
from restoration.solvers.rough import quickest_solver
from restoration.steps.base import Step

_LAM, _ITERATIONS = 0.15, 30  # The regularization weight and the length of the rough solve.
_LEAST_REACH = 4  # The rough solution is used within at least this many pixels of a streak.
_UNEXPLAINED, _CLEAR_OF_NOISE = 0.03, 2.3  # A streak's residual exceeds this share of white, and this many σ.
_HIGHLIGHT_FADE = 0.45, 0.75  # Over these shares of white, the rough solution comes to count as a highlight.


class Highlights(NamedTuple):
    """The rough solution that holds the highlights, and where it is to be used."""

    picture: Tensor
    share: Tensor  # The weight of that picture in each pixel of the result.


@dataclass(frozen=True)
class Streaks(Step):
    """Treats light streaks as missing, and puts their highlights back afterwards."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Highlights]:
        return _without_streaks(values, model)

    def after(self, picture: Tensor, highlights: Highlights, solution: Solution | None) -> Tensor:
        return picture.lerp_(highlights.picture, highlights.share)


def _without_streaks(observed: Tensor, model: Model) -> tuple[Tensor, Highlights]:
    """Return the photo with NaN at its streaks, and the highlights that caused them."""
    boundary = "periodic" if model.boundary == "periodic" else "unknown"
    robust = replace(model, loss="l1", regularizer="itv", boundary=boundary, box=Box(0.0, 1.0))
    pictures, misfit = [], torch.zeros_like(observed[:1])
    for channel in observed.split(1):  # Solving one channel at a time saves memory.
        problem = blur_problem(channel, robust, _LAM)
        solver, pace = quickest_solver(problem)
        scene = solve(solver, pace * _ITERATIONS, stage="finding highlights").solver.best
        misfit = misfit.fmax((channel - problem.predict(scene)).abs())
        pictures.append(problem.picture(scene))
    least = max(_UNEXPLAINED, _CLEAR_OF_NOISE * model.sigma)
    streaks = grown((functional.avg_pool2d(misfit, 3, 1, 1) > least).to(observed.dtype), 1)
    rough = torch.cat(pictures)
    is_highlight = ramp(rough.amax(0, keepdim=True), *_HIGHLIGHT_FADE)
    reach = max(max(model.psf.shape) // 8, _LEAST_REACH)
    is_unseen = (3 * functional.avg_pool2d(streaks, 2 * reach + 1, 1, reach) - 1).clamp_(0, 1)
    share = is_unseen.maximum(is_highlight * grown(streaks, reach))
    return observed.masked_fill(streaks > 0, math.nan), Highlights(rough, share)
