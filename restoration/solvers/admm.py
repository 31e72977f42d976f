"""The alternating direction method of multipliers (ADMM), for a blur with total variation.

It splits off z = ∇x, w = x within the box, and v = Ax unless the loss is a periodic `l2` with no missing pixels. Each
iteration is one fused pass for each splitting, and one FFT solve of

    (ρ_v·AᵀA + ρ_z·∇ᵀ∇ + ρ_w)·x = Σ ρ·Kᵀ(z − u),

where K is a splitting's operator, ρ its penalty and u its scaled dual variable. Each splitting stores only one array, u
+ (1 − relaxation)·z, from which the next Kx gives back both z and u.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from restoration.arrays.missing import may_have_missing
from restoration.kernels.interface import Blend, LossKind, Operator
from restoration.kernels.plain import crop
from restoration.model.operators import circular_convolution, direct_taps, fast_grid
from restoration.model.problem import Model, Problem
from restoration.model.regularizers.base import Form
from restoration.psf.kernel import Psf
from restoration.solvers.base import Solver
from restoration.solvers.duality import dual_bound
from restoration.solvers.filtered_start import filtered_start
from restoration.solvers.grid import PeriodicGrid

# Over-relaxation makes early iterates oscillate but speeds up late ones, so it rises from the first value to the
# second.
_RELAXATION, _RELAXATION_DELAY = (1.2, 1.9), 4
_SCORE_EVERY = 10  # Iterations between evaluations of the objective, each of which costs half an iteration.
# The splitting penalties for an image whose range is 1, measured on nine problems of different kinds.
_VARIATION_PER_LAM, _BOX_PER_VARIATION = 15.0, 0.06
# Late in a run, weakly observed pixels converge best under low penalties and the others under high ones, so the
# penalties cycle through these factors.
_TURNS, _TURN_LENGTH, _TAKING_TURNS = (0.05, 1.0, 2.0, 1.0), 64, range(256, 8192)
_MOST_BOX_PRESSURE = 0.3
_LOSS_PENALTY = {LossKind.L2: 1.5, LossKind.L1: 20.0, LossKind.POISSON: 4.0}


class _Penalties(NamedTuple):
    loss: float
    variation: float
    box: float


def _relaxation(n_iter: int) -> float:
    first, last = _RELAXATION
    return last - (last - first) / (1 + n_iter / _RELAXATION_DELAY) if n_iter else 1.0


class Admm(Solver):
    """The fastest solver for total variation. It needs a blur that the FFT diagonalises."""

    forms, needs_blur, has_duals = frozenset({Form.TOTAL_VARIATION}), True, True
    keeps_best_scored = True
    least_ratio = 0.75

    @staticmethod
    def obstacle(model: Model) -> str | None:
        if model.psf.varies:
            return "a PSF field"
        reflects = model.boundary == "reflect" and model.psf.weights.size > 1
        return "the reflect boundary" if reflects else None

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        assert problem.model is not None
        grid = self._grid = PeriodicGrid(problem)
        # For `l2`, a first iteration with z = 0 is itself the Tikhonov filter that other losses start from.
        self._starts_flat = problem.loss == LossKind.L2 and not problem.keep_start
        if problem.loss != LossKind.L2 and (guess := filtered_start(problem, grid)) is not None:
            self.consider(guess)
        self._x = grid.spread(self.best)
        self._candidate = torch.empty_like(problem.start)
        self._right_side, self._box_state = torch.empty_like(self._x), torch.zeros_like(self._x)
        self._variation_state = self._x.new_zeros(len(problem.variation.differences.weights), *self._x.shape)
        missing = problem.observed.isnan().float().mean().item() if may_have_missing(problem.observed) else 0.0
        self._splits_loss = problem.loss != LossKind.L2 or missing > 0 or problem.observed.shape != self._x.shape
        self._unscored, self._seen, self._box_boost = False, max(1 - missing, 0.1), 1.0
        self._blur: Operator | None = None
        # Aᵀ applied to the data, or to the loss's flux. It is None if the FFT solve computes it.
        self._data_term: Tensor | None = None
        if self._splits_loss:
            self._prepare_loss(problem.model.psf)
        else:
            self._data_term = torch.empty_like(self._x)
            problem.operator.adjoint(problem.observed, self._data_term)
        self._inverse = torch.zeros_like(grid.blur)
        self._penalties = self._adopt(self._scheduled_penalties())

    def _prepare_loss(self, psf: Psf) -> None:
        """Allocate the splitting v = Ax. Grid points outside the observation count as missing."""
        problem, grid, kernels = self.problem, self._grid, self.problem.backend.image
        self._observed = torch.full_like(self._x, math.nan)
        crop(self._observed, problem.observed.shape[1:]).copy_(problem.observed)
        self._loss_state, self._predicted = torch.zeros_like(self._x), torch.empty_like(self._x)
        if psf.is_blur and direct_taps(psf, kernels) is None and grid.shape == fast_grid(grid.shape):
            grid.fourier.filter(self._x, grid.blur, self._predicted)
            return
        # This blur is faster on its own than as part of the FFT solve.
        self._blur = circular_convolution(psf, grid.origin, kernels, self._x)
        self._data_term = torch.empty_like(self._x)
        self._blur.forward(self._x, self._predicted)

    def _scheduled_penalties(self) -> _Penalties:
        """Return the splitting penalties for this iteration.

        High penalties bring the objective down sooner, and low ones then let the dual variables catch up. They change
        only a finite number of times, so ADMM still converges.
        """
        problem = self.problem
        stage = min((self.n_iter // 8).bit_length(), 7)
        variation = _VARIATION_PER_LAM * problem.variation.lam / problem.scale
        loss = _LOSS_PENALTY[problem.loss]
        if problem.loss == LossKind.L2:
            loss *= min(max(variation, 1e-6), 1) ** 0.5 * self._seen**2.5
        else:
            loss /= problem.scale
        variation = max(variation, 1e-6 * loss)
        # With the `l1` loss, every change of the penalties costs more than it gains.
        if self.n_iter in _TAKING_TURNS and problem.loss != LossKind.L1:
            turn = _TURNS[self.n_iter // _TURN_LENGTH % len(_TURNS)]
            loss, variation = turn * loss, turn * variation
        return _Penalties(
            loss * 1.15**stage if self._splits_loss else 1.0,
            variation * 1.23 ** min(stage, 8 - stage),
            variation * _BOX_PER_VARIATION * 0.7 ** max(stage - 4, 0) * self._box_boost,
        )

    def _box_pressure(self) -> float:
        """Return the size of the box's scaled dual relative to the image's. It is large if the box binds much."""
        stride = self._x.numel() // 4096 | 1
        s = self._box_state.view(-1)[::stride].add(self._x.view(-1)[::stride], alpha=self._gain)
        z = self.problem.box.clip_(s.clone())
        dual, image = torch.stack([(s - z).norm(), (z - z.mean()).norm()]).tolist()
        return dual / (image or math.inf)

    def _adopt(self, penalties: _Penalties) -> _Penalties:
        """Recompute the inverse of the x-update's matrix for these penalties, and return them."""
        diagonal = (penalties.loss * self._grid.blur_power).add_(self._grid.laplacian, alpha=penalties.variation)
        self._inverse.copy_(diagonal.add_(penalties.box).reciprocal_())
        return penalties

    @property
    def _gain(self) -> float:
        return _relaxation(self.n_iter)

    def _split_loss(self, predicted: Tensor, state: Tensor, blend: Blend) -> None:
        """Take the splitting step for the loss, which overwrites Ax in `predicted` with the flux."""
        problem, step = self.problem, 1 / self._penalties.loss
        problem.backend.image.split_loss(predicted, state, self._observed, problem.loss, step, blend)

    def _solve(self) -> None:
        """Solve the x-update, and compute Ax too if the loss is split."""
        grid = self._grid
        if self._splits_loss and self._blur is None:
            grid.fourier.solve(self._right_side, self._predicted, grid.blur, self._inverse, self._x)
            return
        grid.fourier.filter(self._right_side, self._inverse, self._x)
        if self._blur is not None:
            self._blur.forward(self._x, self._predicted)

    def _split_variation(self, state: Tensor, blend: Blend) -> None:
        variation = self.problem.variation
        radius = variation.lam / self._penalties.variation
        variation.kernels.split_variation(
            self._x, state, variation.differences, radius, self._grid.scene, blend, self._right_side
        )

    def step(self) -> None:
        if self.n_iter in (2, 4, 8, 16, 32, 64):
            self._box_boost *= min(max(self._box_pressure() / _MOST_BOX_PRESSURE, 1.0), 30.0)
        problem, penalties = self.problem, self._scheduled_penalties()
        # When a penalty changes, the scaled dual u is rescaled so that the dual itself stays.
        loss, variation, box = (
            Blend(self._gain, 1 - _relaxation(self.n_iter + 1), old / new, new, -old)
            for old, new in zip(self._penalties, penalties, strict=True)
        )
        if self._splits_loss:
            self._split_loss(self._predicted, self._loss_state, loss)
        if self._blur is not None and self._data_term is not None:
            self._blur.adjoint(self._predicted, self._data_term)
        problem.backend.image.split_box(self._x, self._box_state, problem.box, box, self._data_term, self._right_side)
        if self.n_iter or not self._starts_flat:
            self._split_variation(self._variation_state, variation)
        if penalties != self._penalties:
            self._penalties = self._adopt(penalties)
        self._solve()
        self._unscored = True
        if self.n_iter % _SCORE_EVERY == _SCORE_EVERY - 1:
            self.catch_up()

    def catch_up(self) -> None:
        if self._unscored:
            torch.clamp(crop(self._x, self._grid.scene), *self.problem.box, out=self._candidate)  # type: ignore[arg-type]
            value, self._unscored = self.problem.value(self._candidate), False
            if value < self.best_value:
                self.best, self._candidate, self.best_value = self._candidate, self.best, value

    def reweight(self, lam: float) -> None:
        """Continue with another λ. The dual variable of TV is scaled with it, and the others are kept."""
        ratio, self.problem = lam / self.problem.variation.lam, self.problem.with_lam(lam)
        self._penalties = self._adopt(self._penalties._replace(variation=self._penalties.variation * ratio))
        self.best_value = math.inf

    def lower_bound(self, thorough: bool = False) -> float:
        return dual_bound(self.problem, *self.duals(), self.best, thorough)

    def duals(self) -> tuple[Tensor, Tensor]:
        problem, p = self.problem, self._variation_state.clone()
        self._split_variation(p, Blend(self._gain, 0.0, self._penalties.variation, 0.0, 0.0))
        if self._splits_loss:
            q = self._predicted.clone()
            self._split_loss(q, self._loss_state.clone(), Blend(self._gain, 0.0, 0.0, 0.0, self._penalties.loss))
            q = crop(q, problem.observed.shape[1:]).contiguous()
        else:
            q = problem.predict(self._x).sub_(problem.observed)
        return q, crop(p, self._grid.scene)
