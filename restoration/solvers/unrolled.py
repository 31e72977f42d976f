"""The learned prior's solver: a few stages, each a step towards the data and then the network.

The data step minimises ‖predict(z + δ) − y‖² + α‖δ‖² over δ, with the light curve linearised at z. The network was
trained through these very stages, so they cannot run on and on.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from restoration.arrays.missing import any_missing
from restoration.learned.network import DEBLUR_STAGES, DENOISE_STAGES, INPAINT_STAGES, Prior
from restoration.learned.tiling import apply_prior
from restoration.learned.weights import trained
from restoration.model.problem import Model, Problem
from restoration.solvers.base import Solver
from restoration.solvers.data_step import DataStep
from restoration.solvers.light_start import light_start

# What the network was trained on, as shares of the image's range.
_QUIETEST, _LOUDEST = 0.002, 0.35
_LEAST_PSF_NORM = 0.04
_LARGE = 4 * 10**6  # Pixels.
_MIRRORINGS = ((), (2, 3), (2,), (3,))  # Each stage sees the picture another way round, so its faults do not add up.


class _Plan(NamedTuple):
    stages: tuple[int, ...]
    steps: tuple[int, ...] = ()  # Of conjugate gradients, in each stage. The unseen border needs the many early ones.
    start_iterations: int = 0  # Of a TV solution in light, which stands in for the first stages.


# By whether there is a light curve, and whether the image is large. Then its border counts for less, and a repeated
# stage that gains 0.06 dB is not worth its seconds.
_DEBLUR_PLANS = {
    (False, False): _Plan((0, 1, 2, 3, 3, 4), (14, 10, 8, 5, 3, 3)),
    (False, True): _Plan((0, 1, 2, 3, 4), (7, 3, 2, 2, 2)),
    (True, False): _Plan((3, 3, 4), (6, 6, 6), 64),
    (True, True): _Plan((3, 3, 4), (3, 2, 2), 20),
}
_FIELD_PLAN = _Plan((0, 1, 2, 3, 4), (8, 6, 4, 3, 2))  # More steps would only fit the errors between its nodes.


class Unrolled(Solver):
    @staticmethod
    def obstacle(model: Model) -> str | None:
        if model.psf.rank != 2:
            return "anything but a 2-D picture"
        return None if model.loss == "l2" else f"the {model.loss} loss"

    def __init__(self, problem: Problem) -> None:
        assert problem.model is not None
        self.problem, self._model, self.n_iter = problem, problem.model, 0
        self.best, self.best_value, self.start_value = problem.start, math.nan, math.nan
        self._prior = trained(Prior, self.best.device, problem.model.backend)
        model, is_blurred = self._model, self._model.psf.is_blur
        self._stages = (
            DEBLUR_STAGES if is_blurred else INPAINT_STAGES if any_missing(problem.observed) else DENOISE_STAGES
        )
        self._plan = _Plan(tuple(range(len(self._stages))))
        if is_blurred:
            self._plan = _DEBLUR_PLANS[model.curve is not None, problem.observed[0].numel() > _LARGE]
        if model.psf.varies and model.curve is None:
            self._plan = _FIELD_PLAN
        is_idle = model.contrast == 0 or (problem.regularizer.lam == 0 and self._stages == DENOISE_STAGES)
        self.length = 0 if is_idle else len(self._plan.stages)
        if self.length and self._plan.start_iterations and model.curve is not None:
            self.best.copy_(model.curve.to_stored(light_start(problem.observed, model, self._plan.start_iterations)))
        self._data_step = DataStep(problem) if is_blurred else None

    def step(self) -> None:
        problem, model, z = self.problem, self._model, self.best
        noise = min(
            max(problem.regularizer.lam * max(model.sigma / model.contrast, _QUIETEST), _QUIETEST / 2), _LOUDEST
        )
        psf_norm = max(float(np.linalg.norm(model.psf.weights)), _LEAST_PSF_NORM)
        traits = torch.tensor([[noise], [psf_norm], [len(z) == 3]], dtype=torch.float32, device=z.device)
        stage = self._prior.stage(self._stages[self._plan.stages[self.n_iter]], *traits)
        if self._data_step is not None:
            x = self._data_step(z, stage.stiffness.item(), self._plan.steps[self.n_iter])
        elif self._stages == INPAINT_STAGES:
            x = z + (problem.observed - z).nan_to_num_(0.0) / (1 + stage.stiffness.to(z))
        else:
            x = z = problem.observed  # Unlike the start, it is not clipped to the box.
        self.best = torch.empty_like(z)
        with torch.autocast(z.device.type, enabled=False):
            apply_prior(
                self._prior, x, z, stage, model.contrast, self.best, _MIRRORINGS[self.n_iter % len(_MIRRORINGS)]
            )
        problem.box.clip_(self.best)
