"""The learned prior's solver: a few stages, each a step towards the data and then the network.

The data step minimises ‖predict(z + δ) − y‖² + α‖δ‖² over δ, with the light curve linearised at z. The network was
trained through these very stages, so their number is fixed.
"""

import math

import numpy as np
import torch

from restoration.arrays.missing import any_missing
from restoration.learned.network import DEBLUR_STAGES, DENOISE_STAGES, INPAINT_STAGES, Prior
from restoration.learned.tiling import apply_prior
from restoration.learned.weights import trained
from restoration.model.problem import Model, Problem
from restoration.solvers.base import Solver
from restoration.solvers.data_step import DataStep

# What the network was trained on, as shares of the image's range.
_QUIETEST, _LOUDEST = 0.002, 0.35
_LEAST_PSF_NORM = 0.04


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
        self._prior = trained(Prior, self.best.device)
        self._data_step = DataStep(problem) if self._model.psf.weights.size > 1 else None
        has_holes = any_missing(problem.observed)
        self._stages = DEBLUR_STAGES if self._data_step else INPAINT_STAGES if has_holes else DENOISE_STAGES
        is_idle = self._model.contrast == 0 or (problem.regularizer.lam == 0 and self._stages == DENOISE_STAGES)
        self.length = 0 if is_idle else len(self._stages)

    def step(self) -> None:
        problem, model, z = self.problem, self._model, self.best
        noise = min(
            max(problem.regularizer.lam * max(model.sigma / model.contrast, _QUIETEST), _QUIETEST / 2), _LOUDEST
        )
        psf_norm = max(float(np.linalg.norm(model.psf.weights)), _LEAST_PSF_NORM)
        traits = torch.tensor([[noise], [psf_norm], [len(z) == 3]], dtype=torch.float32, device=z.device)
        stage = self._prior.stage(self._stages[self.n_iter], *traits)
        if self._data_step is not None:
            x = self._data_step(z, stage.stiffness.item())
        elif self._stages == INPAINT_STAGES:
            x = z + (problem.observed - z).nan_to_num_(0.0) / (1 + stage.stiffness.to(z))
        else:
            x = z = problem.observed  # Unlike the start, it is not clipped to the box.
        self.best = torch.empty_like(z)
        with torch.autocast(z.device.type, enabled=False):
            apply_prior(self._prior, x, z, stage, model.contrast, self.best)
        problem.box.clip_(self.best)
