"""The problem that every solver sees: minimise loss(Ax − y) + λ·R(x) over a box."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.recurrence import Cut
from osga_torch.space import Space
from restoration.arrays.missing import fill_missing
from restoration.kernels import Backend, select_backend
from restoration.kernels.interface import LossKind
from restoration.model.light import Curve
from restoration.model.losses import LOSSES, Loss
from restoration.model.operators import Margins, Operator, blur_operator, interior, pad_edges
from restoration.model.regularizers import regularizer_type
from restoration.model.regularizers.base import Regularizer
from restoration.model.regularizers.variation import Variation
from restoration.psf.kernel import Psf

# Poisson's logarithm is continued by its tangent below this fraction of the image's scale.
_POISSON_FLOOR = 1e-6
_POWER_STEPS = 30


@dataclass(frozen=True)
class Model:
    """Everything about a deblurring problem but its pixels and λ."""

    psf: Psf
    boundary: str = "unknown"
    loss: str = "l2"
    regularizer: str = "itv"
    box: Box = Box(0.0, 1.0)
    weights: tuple[float, ...] | None = None  # Of the differences along each spatial axis.
    backend: str = "auto"
    outside_credit: float = 0.0  # The share by which multiplicative steps favour voxels that are barely seen.
    overshoot: float = 0.0  # Those steps' second momentum, over their first.
    # Only a solver without an objective reads these; for the others, the pipeline has seen to them.
    sigma: float = 0.0  # The noise's standard deviation.
    contrast: float = 0.0  # The range of the whole image's values.
    curve: Curve | None = None  # From stored values to the light that the blur acts on.
    white: float | None = None  # Pixels from this value up are clipped.

    @property
    def loss_traits(self) -> Loss:
        return LOSSES[self.loss]

    @property
    def regularizer_type(self) -> type[Regularizer]:
        return regularizer_type(self.regularizer)

    @property
    def margins(self) -> Margins:
        """How much larger the unknown scene is than the observation."""
        return self.psf.margins if self.boundary == "unknown" else [(0, 0)] * 3


@dataclass
class Problem:
    operator: Operator
    observed: Tensor  # NaN where a pixel is missing.
    loss: LossKind
    regularizer: Regularizer
    box: Box
    start: Tensor
    backend: Backend
    scale: float = 1.0  # The range of the image's values; solvers size their parameters by it.
    model: Model | None = None  # None unless the operator is a blur.
    keep_start: bool = False  # Solvers are not to look for a better one.
    wants_head_start: bool = False  # No budget counts the solver's iterations, so another may do the first part.
    solution: Tensor | None = None  # For the steps on the way back: the point that they are undoing.

    @cached_property
    def _residual(self) -> Tensor:
        """Scratch space for `cut`, so that an iteration allocates no image."""
        return torch.empty_like(self.observed)

    def with_lam(self, lam: float) -> "Problem":
        """Return the same problem with another λ."""
        return replace(self, regularizer=self.regularizer.with_lam(lam))

    def misfit(self) -> Tensor:
        assert self.solution is not None
        return Solution(self, self.solution).misfit()

    @property
    def space(self) -> Space:
        return Space(self.box, self.backend.vector)

    @property
    def variation(self) -> Variation:
        assert isinstance(self.regularizer, Variation)
        return self.regularizer

    @property
    def poisson_floor(self) -> float:
        return _POISSON_FLOOR * self.scale

    def value(self, x: Tensor) -> float:
        return self.cut(x, None).value

    def cut(self, x: Tensor, slope: Tensor | None, smoothing: float = 0.0) -> Cut:
        """The true f(x), and a linear function below f. Its slope is a subgradient unless kinks are smoothed."""
        self.operator.forward(x, self._residual)
        floor = self.poisson_floor if self.loss == LossKind.POISSON else smoothing
        sums = self.backend.image.loss(self._residual, self.observed, self.loss, floor)
        if slope is not None:
            self.operator.adjoint(self._residual, slope)
        return Cut(*(sums + self.regularizer.evaluate(x, smoothing, slope)).tolist())

    def predict(self, x: Tensor) -> Tensor:
        """Ax, in a new tensor."""
        predicted = torch.empty_like(self.observed)
        self.operator.forward(x, predicted)
        return predicted

    def back_project(self, r: Tensor) -> Tensor:
        """Aᵀr, in a new tensor."""
        projected = torch.empty_like(self.start)
        self.operator.adjoint(r, projected)
        return projected

    def square_norm(self) -> float:
        """A bound on ‖A‖²: the largest row sum of |A| times its largest column sum, which reflection raises."""
        if self.model is None:
            return self._estimated_square_norm()
        ones, columns = torch.ones_like(self.observed), torch.empty_like(self.start)
        absolute = blur_operator(self.model.psf.absolute(), self.model.boundary, self.backend.image, ones)
        absolute.adjoint(ones, columns)
        absolute.forward(torch.ones_like(columns), rows := ones)
        return rows.max().item() * columns.max().item()

    def _estimated_square_norm(self) -> float:
        """By the power method, which comes from below; so with room to spare."""
        x = torch.randn(self.start.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(self.start) + 1
        size = 0.0
        for _ in range(_POWER_STEPS):
            x = self.back_project(self.predict(x / (x.norm().item() or 1)))
            size, before = x.norm().item(), size
            if size < 1.002 * before:
                break
        return 1.15 * size

    def picture(self, x: Tensor) -> Tensor:
        """The part of the scene x that lines up with the observation."""
        return x if self.model is None else interior(x, self.model.margins)


class Solution(NamedTuple):
    """A problem together with the point x that a solver found for it."""

    problem: Problem
    x: Tensor

    def misfit(self) -> Tensor:
        """Return y − Ax, shaped as the observation, with 0 at missing pixels."""
        return (self.problem.observed - self.problem.predict(self.x)).nan_to_num_()

    @property
    def solution(self) -> Tensor:
        return self.x

    @property
    def observed(self) -> Tensor:
        return self.problem.observed

    def predict(self, x: Tensor) -> Tensor:
        return self.problem.predict(x)


def blur_problem(observed: Tensor, model: Model, lam: float, warm_start: Tensor | None = None) -> Problem:
    """The problem for one (channels, depth, height, width) image, started from the image itself."""
    backend = select_backend(model.backend, observed)
    start = model.box.clip_(pad_edges(fill_missing(observed), model.margins))
    weights = model.weights or (1.0,) * model.psf.rank
    return Problem(
        operator=blur_operator(model.psf, model.boundary, backend.image, observed),
        observed=observed,
        loss=LossKind[model.loss_traits.kernel],
        regularizer=model.regularizer_type(lam, weights, backend.image, start),
        box=model.box,
        start=start if warm_start is None else warm_start,
        backend=backend,
        scale=value_range(start),
        model=model,
        keep_start=warm_start is not None,
    )


def value_range(image: Tensor) -> float:
    """The spread of the values, without the extreme few; never zero."""
    sample = image.reshape(-1)[:: image.numel() // 2048 | 1].sort().values
    edge = len(sample) // 500
    low, high = sample[[edge, -1 - edge]].tolist()
    return high - low or (image.max() - image.min()).item() or abs(high) or 1.0
