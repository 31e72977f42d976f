"""The learned prior under any operator: plug-and-play ADMM (Venkatakrishnan, Bouman and Wohlberg, 2013).

Each iteration fits the data near the current estimate, and applies the network as a denoiser for Gaussian noise. As in
Zhang et al.'s DPIR, the denoiser's noise level falls from one iteration to the next. A total-variation solution with a
cross-validated λ is the start, and that λ also tells how noisy the measurements are.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from restoration.model.problem import Model, Problem, blur_problem, value_range
from restoration.model.regularizers.base import Form
from restoration.model.regularizers.variation import Isotropic
from restoration.psf.kernel import no_blur
from restoration.solvers.base import Solver
from restoration.solvers.cross_validation import cross_validated_lam
from restoration.solvers.least_squares import fit_data
from restoration.solvers.loop import solve
from restoration.solvers.primal_dual import PrimalDual
from restoration.solvers.unrolled import Unrolled

_ITERATIONS, _DATA_STEPS, _START_ITERATIONS = 12, 8, 200
_FIRST_LEVEL, _LAST_LEVEL = 0.08, 0.025  # The least noise levels of the denoiser, as shares of the image's range.
_PENALTY = 0.75  # The splitting penalty, in units of the measurements' noise variance over the denoiser's.


class PlugAndPlay(Solver):
    """Reconstructs 2-D images with the learned prior. It has no objective and proves no bound."""

    forms, only_loss = frozenset({Form.NETWORK}), "l2"
    length = _ITERATIONS

    @staticmethod
    def obstacle(model: Model) -> str | None:
        is_linear = model.curve is None and model.white is None
        return Unrolled.obstacle(model) if is_linear else "a transfer function or saturated pixels"

    def __init__(self, problem: Problem) -> None:
        own = problem.regularizer
        variation = Isotropic(1.0, own.weights, own.kernels, problem.start)
        start_problem = replace(problem, regularizer=variation)
        lam = cross_validated_lam(start_problem, PrimalDual)
        self.best = solve(PrimalDual(start_problem.with_lam(lam)), _START_ITERATIONS).solver.best
        self.problem, self.n_iter, self.best_value, self.start_value = problem, 0, math.nan, math.nan
        self._range, self._multiplier = value_range(self.best), torch.zeros_like(self.best)
        self._noise = own.lam * math.sqrt(lam * self._range / variation.weight_per_variance(len(self.best)))
        typical_weight = 1.0 if problem.weights is None else problem.weights.median().item()
        self._image_noise = self._noise / (math.sqrt(problem.square_norm() * typical_weight) or 1.0)

    def step(self) -> None:
        share = _FIRST_LEVEL * (_LAST_LEVEL / _FIRST_LEVEL) ** (self.n_iter / (_ITERATIONS - 1))
        level = max(share * self._range, self._image_noise)
        penalty = _PENALTY * (self._noise / level) ** 2
        noisy = fit_data(self.problem, self.best - self._multiplier, _DATA_STEPS, penalty).add_(self._multiplier)
        self.best = torch.cat([self._denoised(plane, level) for plane in noisy.split(1, 1)], 1)
        self._multiplier = noisy.sub_(self.best)

    def _denoised(self, image: Tensor, level: float) -> Tensor:
        model = Model(no_blur(2), regularizer="learned", box=self.problem.box, sigma=level, contrast=self._range)
        return solve(Unrolled(blur_problem(image.contiguous(), model, 1.0))).solver.best
