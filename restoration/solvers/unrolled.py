"""The learned prior's solver: half-quadratic splitting, unrolled to a few stages (as in Zhang et al.'s DPIR).

Each stage takes a step towards the data (`data_step.py`), and then applies the network. The network was trained
through these same stages, so their number is fixed.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import LARGE_PIXELS
from restoration.arrays.missing import any_missing
from restoration.arrays.transfers import uploaded
from restoration.learned.network import (
    DEBLUR_STAGES,
    DENOISE_STAGES,
    ESTIMATED_PSF_STAGES,
    INPAINT_STAGES,
    LINEAR_VALUES_STAGES,
    CameraPrior,
    Prior,
)
from restoration.learned.tiling import apply_prior
from restoration.learned.weights import trained
from restoration.model.problem import Model, Problem, blur_problem
from restoration.model.regularizers.base import Form
from restoration.solvers.base import Solver
from restoration.solvers.data_step import DataStep
from restoration.solvers.light_start import light_start
from restoration.solvers.loop import solve

_QUIETEST, _LOUDEST = 0.002, 0.35  # The noise levels that the network was trained on, as shares of the image's range.
_LEAST_PSF_NORM = 0.04  # The 2-norm of the widest PSF that it was trained on.
# The axes that are flipped in successive stages, so that the network's directional errors do not add up.
_MIRRORINGS = ((), (2, 3), (2,), (3,))


class _Plan(NamedTuple):
    """Which of the network's stages are run, and how much work each gets."""

    stages: tuple[int, ...]
    # Conjugate-gradient iterations in each stage. The early stages need many to estimate the scene outside the frame.
    steps: tuple[int, ...] = ()
    start_iterations: int = 0  # Iterations of a TV deconvolution in linear values, which replaces the first stages.


# The key is (has a transfer function, is a large image). In a large image the border matters less, and repeating a
# stage gains only 0.06 dB, which is not worth its time.
_DEBLUR_PLANS = {
    (False, False): _Plan((0, 1, 2, 3, 3, 4), (14, 10, 8, 5, 3, 3)),
    (False, True): _Plan((0, 1, 2, 3, 4), (7, 3, 2, 2, 2)),
    (True, False): _Plan(LINEAR_VALUES_STAGES, (6, 6, 6), 64),
    (True, True): _Plan(LINEAR_VALUES_STAGES, (3, 2, 2), 20),
}
# The first stages recover no fine detail, so a large image with a blur longer than this runs them at half size.
_LONG_BLUR = 12  # Pixels.
_HALVED_NOISE = 0.7  # The noise level at half size, as a share of that at full size.
# The plans at half size and then at full size. The key is (the PSF varies, the PSF was estimated). The errors of an
# estimated PSF outweigh what more stages gain.
_TWO_SIZE_PLANS = {
    (False, False): (_Plan((1, 2), (5, 2)), _Plan((2, 3, 4), (2, 1, 1))),
    (False, True): (_Plan((2,), (5,)), _Plan((2, 3), (2, 1))),
    (True, False): (_Plan((1, 2), (5, 2)), _Plan((2, 3, 4), (3, 2, 1))),
    (True, True): (_Plan((1, 2), (5, 2)), _Plan((3,), (3,))),
}
# The plans for an estimated PSF at full size. The key says whether the PSF varies.
_ESTIMATED_PSF_PLANS = {
    False: _Plan(ESTIMATED_PSF_STAGES, (14, 8, 4, 3)),
    True: _Plan(ESTIMATED_PSF_STAGES, (8, 5, 3, 2)),
}
# The plan for a given PSF field. More iterations would only fit the errors of interpolating between its nodes.
_FIELD_PLAN = _Plan((0, 1, 2, 3, 4), (8, 6, 4, 3, 2))


class Unrolled(Solver):
    """Deblurs, inpaints or denoises a 2-D image with the learned prior. It has no objective and proves no bound."""

    forms, only_loss, needs_blur = frozenset({Form.NETWORK}), "l2", True

    @staticmethod
    def obstacle(model: Model) -> str | None:
        return None if model.psf.rank == 2 else "anything but a 2-D picture"

    def __init__(self, problem: Problem, plan: _Plan | None = None) -> None:
        assert problem.model is not None
        self.problem, self._model, self.n_iter = problem, problem.model, 0
        self.best, self.best_value, self.start_value = problem.start, math.nan, math.nan
        model, is_blurred = self._model, self._model.psf.is_blur
        if is_blurred and model.uses_camera_prior:
            self._prior = trained(CameraPrior, self.best.device, model.backend)
        else:
            self._prior = trained(Prior, self.best.device, model.backend, model.prior_version)
        self._stages = (
            DEBLUR_STAGES if is_blurred else INPAINT_STAGES if any_missing(problem.observed) else DENOISE_STAGES
        )
        if plan is None and _starts_at_half_size(problem):
            at_half_size, plan = _TWO_SIZE_PLANS[model.psf.varies, model.psf.is_estimated]
            self.best = _from_half_size(problem, at_half_size)
        elif plan is None:
            plan = _deblur_plan(model, problem.observed) if is_blurred else _Plan(tuple(range(len(self._stages))))
        self._plan = plan
        is_idle = model.contrast == 0 or (problem.regularizer.lam == 0 and self._stages == DENOISE_STAGES)
        self.length = 0 if is_idle else len(self._plan.stages)
        if self.length and self._plan.start_iterations and model.curve is not None:
            self.best = model.curve.to_stored(
                light_start(problem.observed, model, self._plan.start_iterations)
            ).contiguous()
        self._data_step = DataStep(problem) if is_blurred else None
        self._spare: Tensor | None = None  # The estimate before the last, whose memory the next one reuses.

    def step(self) -> None:
        problem, model, z = self.problem, self._model, self.best
        noise = min(
            max(problem.regularizer.lam * max(model.sigma / model.contrast, _QUIETEST), _QUIETEST / 2), _LOUDEST
        )
        psf_norm = max(float(np.linalg.norm(model.psf.weights)), _LEAST_PSF_NORM)
        traits = uploaded([[noise], [psf_norm], [len(z) == 3]], z, torch.float32)
        stage = self._prior.stage(self._stages[self._plan.stages[self.n_iter]], *traits)
        if self._data_step is not None:
            x = self._data_step(z, stage.penalty, self._plan.steps[self.n_iter])
        elif self._stages == INPAINT_STAGES:
            x = z + (problem.observed - z).nan_to_num_(0.0) / (1 + stage.penalty.to(z))
        else:
            x = z = problem.observed  # Denoising needs the observation itself: the start is clipped to the box.
        self.best = torch.empty_like(z) if self._spare is None else self._spare
        self._spare = None if self._data_step is None or z is problem.start else z
        if self.n_iter + 1 == self.length:
            self._data_step = self._spare = None  # Free the buffers before the final image is assembled.
        with torch.autocast(z.device.type, enabled=False):
            apply_prior(
                self._prior, x, z, stage, model.contrast, self.best, _MIRRORINGS[self.n_iter % len(_MIRRORINGS)]
            )
        problem.box.clip_(self.best)


def _deblur_plan(model: Model, observed: Tensor) -> _Plan:
    has_curve, is_large = model.curve is not None, observed[0].numel() > LARGE_PIXELS
    if model.psf.is_estimated and (model.psf.varies or not (has_curve or is_large)):
        return _ESTIMATED_PSF_PLANS[model.psf.varies]
    return _FIELD_PLAN if model.psf.varies and not has_curve else _DEBLUR_PLANS[has_curve, is_large]


def _starts_at_half_size(problem: Problem) -> bool:
    model = problem.model
    assert model is not None
    is_plain = model.curve is None and model.boundary == "unknown" and model.contrast > 0
    return is_plain and problem.observed[0].numel() > LARGE_PIXELS and model.psf.length > _LONG_BLUR


def _from_half_size(problem: Problem, plan: _Plan) -> Tensor:
    """Run the plan's stages at half size, and return their result enlarged to the shape of the problem's start."""
    model, observed = problem.model, functional.avg_pool2d(problem.observed, 2, ceil_mode=True)
    assert model is not None
    halved = replace(model, psf=model.psf.enlarged(0.5), sigma=_HALVED_NOISE * model.sigma)
    small = solve(Unrolled(blur_problem(observed, halved, problem.regularizer.lam), plan)).solver.best
    padding = []
    for axis in (2, 1):
        before = model.margins[axis][0] - 2 * halved.margins[axis][0]
        padding += [before, problem.start.shape[axis + 1] - 2 * small.shape[axis + 1] - before]
    result = torch.empty_like(problem.start)
    for channel, start in zip(small.split(1), result.split(1), strict=True):
        enlarged = functional.interpolate(channel, scale_factor=2, mode="bicubic")
        start.copy_(functional.pad(enlarged, padding, mode="replicate"))
    return problem.box.clip_(result)
