"""The problem that every solver sees: minimise a loss on Ax plus a regularizer λ·R(x), over a box."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.recurrence import Cut
from osga_torch.space import Space
from restoration.arrays.missing import fill_missing
from restoration.kernels import Backend, plain, select_backend
from restoration.kernels.interface import LossKind
from restoration.learned.network import Prior
from restoration.model.clipping import Clipping
from restoration.model.light import Curve
from restoration.model.losses import LOSSES, Loss
from restoration.model.operators import Margins, Operator, blur_operator, interior, pad_edges
from restoration.model.regularizers import regularizer_type
from restoration.model.regularizers.base import Regularizer
from restoration.model.regularizers.variation import Variation
from restoration.psf.kernel import Psf

# The logarithm in the Poisson loss is continued by its tangent below this share of the measurements' range.
_POISSON_FLOOR = 1e-6
_POWER_STEPS = 30  # The most iterations of the power method.
_ROUNDING = 8  # Machine epsilons.


@dataclass(frozen=True)
class Model:
    """Everything about a deblurring problem but its pixels and λ."""

    psf: Psf
    boundary: str = "unknown"
    loss: str = "l2"
    regularizer: str = "itv"
    box: Box = Box(0.0, 1.0)
    weights: tuple[float, ...] | None = None  # The factors on the finite differences along each spatial axis.
    backend: str = "auto"
    outside_credit: float = 0.0  # The share by which multiplicative steps favour voxels that are barely seen.
    balances_haze: bool = False  # Whether multiplicative steps allow for a thin stack, by `solvers.haze`.
    overshoot: float = 0.0  # The second momentum of multiplicative steps, as a share of their first.
    accuracy: float = 0.0  # If not 0, a solve without a budget must end within about this share of its limit.
    # Only the learned prior's solver reads the rest. For the other solvers, the pipeline has converted the data.
    sigma: float = 0.0  # The noise's standard deviation.
    contrast: float = 0.0  # The range of the whole image's values.
    curve: Curve | None = None  # The transfer function between encoded values and the linear ones that are blurred.
    white: float | None = None  # Pixels from this value up are saturated.
    uses_camera_prior: bool = False  # Whether `CameraPrior` takes the plain prior's place for deblurring.
    prior_version: int = Prior.version

    @property
    def loss_traits(self) -> Loss:
        return LOSSES[self.loss]

    @property
    def regularizer_type(self) -> type[Regularizer]:
        return regularizer_type(self.regularizer)

    @property
    def margins(self) -> Margins:
        """The pixels by which the scene exceeds the observation, before and after, along each axis."""
        return self.psf.margins if self.boundary == "unknown" else [(0, 0)] * 3


@dataclass(frozen=True)
class Problem:
    """Minimise Σ weights·loss(Ax + background, observed) + λ·R(x) over a box.

    Nothing writes to a problem or to its tensors once it is made. `dataclasses.replace` gives a changed copy.
    """

    operator: Operator
    observed: Tensor  # NaN where a measurement is missing.
    loss: LossKind
    regularizer: Regularizer
    box: Box
    start: Tensor
    backend: Backend
    scale: float = 1.0  # The range of the image's values, by which solvers size their parameters.
    gain: float = 1.0  # The range of the measurements divided by `scale`. It is 1 for a blur.
    weights: Tensor | None = None  # Positive, and shaped as `observed`. A blur has none.
    background: Tensor | None = None  # Shaped as `observed`. A blur has none.
    # Saturated pixels. They are NaN in `observed` and not part of the objective, but multiplicative steps heed them.
    clipping: Clipping | None = None
    has_exact_adjoint: bool = True
    model: Model | None = None  # None unless the operator is a blur.
    keep_start: bool = False  # If true, solvers begin at `start` instead of looking for a better point.
    wants_head_start: bool = False  # If true, no iteration limit applies, so a faster solver may do the first part.

    @cached_property
    def _residual(self) -> Tensor:
        """Scratch space for `cut`, so that an iteration allocates no image."""
        return torch.empty_like(self.observed)

    def with_lam(self, lam: float | Tensor) -> "Problem":
        """Return the same problem with another λ."""
        return replace(self, regularizer=self.regularizer.with_lam(lam))

    @property
    def space(self) -> Space:
        """The box, together with the backend's vector operations."""
        return Space(self.box, self.backend.vector)

    @property
    def variation(self) -> Variation:
        """The regularizer, for a solver that takes only total variation."""
        assert isinstance(self.regularizer, Variation)
        return self.regularizer

    @property
    def poisson_floor(self) -> float:
        """The prediction below which the Poisson loss follows its tangent, in the units of the measurements."""
        return _POISSON_FLOOR * self.scale * self.gain

    @property
    def can_prove(self) -> bool:
        """Whether a solver's lower bound is a proof. That needs an exact adjoint and a convex regularizer."""
        return self.has_exact_adjoint and self.regularizer.is_known_convex

    def value(self, x: Tensor) -> float:
        """Return the objective f(x)."""
        return self.cut(x, None).value

    def cut(self, x: Tensor, slope: Tensor | None, smoothing: float = 0.0) -> Cut:
        """Return f(x) and the value at x of a linear function below f, whose gradient is written to `slope`.

        That gradient is a subgradient of f, unless kinks are rounded over the width `smoothing`, in the units of x.
        """
        sums = self._loss(self.expected(x, self._residual), smoothing * self.gain)
        if slope is not None:
            self.operator.adjoint(self._residual, slope)
        return Cut(*(sums + self.regularizer.evaluate(x, smoothing, slope).to(sums.device)).tolist())

    def loss_value(self, x: Tensor) -> float:
        """Return the loss at x, without the regularizer."""
        return self._loss(self.expected(x, self._residual))[0].item()

    def perfect_fit(self) -> tuple[float, float]:
        """Return the least value that the loss can have, and the difference in it that rounding can cause."""
        y, eps = self.observed.nan_to_num(0.0), torch.finfo(self.observed.dtype).eps
        least = self._loss(y.clone())[0].item()
        off = self._loss(y + _ROUNDING * eps * y.abs())[0].item()
        return least, abs(off - least) + _ROUNDING * eps * abs(least)

    def _loss(self, expected: Tensor, smoothing: float = 0.0) -> Tensor:
        """Return the loss's value and support, and overwrite `expected` with its gradient."""
        floor = self.poisson_floor if self.loss == LossKind.POISSON else smoothing
        if self.weights is None:
            return self.backend.image.loss(expected, self.observed, self.loss, floor)
        return plain.loss(expected, self.observed, self.loss, floor, self.weights)

    def expected(self, x: Tensor, out: Tensor | None = None) -> Tensor:
        """Return Ax + background, in `out` or in a new tensor."""
        out = torch.empty_like(self.observed) if out is None else out
        self.operator.forward(x, out)
        return out if self.background is None else out.add_(self.background)

    def predict(self, x: Tensor) -> Tensor:
        """Return Ax in a new tensor."""
        predicted = torch.empty_like(self.observed)
        self.operator.forward(x, predicted)
        return predicted

    def back_project(self, r: Tensor) -> Tensor:
        """Return Aᵀr in a new tensor."""
        projected = torch.empty_like(self.start)
        self.operator.adjoint(r, projected)
        return projected

    def square_norm(self) -> float:
        """Return an upper bound on ‖A‖². For a blur it is the largest row sum of |A| times its largest column sum."""
        if self.model is None:
            return self._estimated_square_norm()
        ones, columns = torch.ones_like(self.observed), torch.empty_like(self.start)
        absolute = blur_operator(self.model.psf.absolute(), self.model.boundary, self.backend.image, ones)
        absolute.adjoint(ones, columns)
        absolute.forward(torch.ones_like(columns), rows := ones)
        return rows.max().item() * columns.max().item()

    def _estimated_square_norm(self) -> float:
        """Return the power method's estimate of ‖A‖², with a margin, because that method approaches it from below."""
        x = torch.randn(self.start.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(self.start) + 1
        size = 0.0
        for _ in range(_POWER_STEPS):
            x = self.back_project(self.predict(x.div_(length(x) or 1)))
            size, before = length(x), size
            if size < 1.002 * before:
                break
        return 1.15 * size

    def picture(self, x: Tensor) -> Tensor:
        """Return the part of the scene x that lines up with the observation."""
        return x if self.model is None else interior(x, self.model.margins)


class Solution(NamedTuple):
    """A problem together with the point x that a solver found for it."""

    problem: Problem
    x: Tensor

    def misfit(self) -> Tensor:
        """Return y − Ax, shaped as the observation, with 0 at missing pixels."""
        return (self.problem.observed - self.problem.predict(self.x)).nan_to_num_()


def blur_problem(observed: Tensor, model: Model, lam: float, warm_start: Tensor | None = None) -> Problem:
    """Return the deblurring problem for one (channels, depth, height, width) image, started from the image itself."""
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


def length(values: Tensor) -> float:
    """Return the 2-norm, also where the squares of the values would overflow or underflow."""
    peak = values.abs().max().item()
    return peak and peak * (values / peak).norm().item()


def value_range(image: Tensor) -> float:
    """Return the range of the values, without the few most extreme. It is never zero."""
    sample = image.reshape(-1)[:: image.numel() // 2048 | 1].sort().values
    edge = len(sample) // 500
    low, high = torch.stack([sample[edge], sample[-1 - edge]]).tolist()
    return high - low or (image.max() - image.min()).item() or abs(high) or 1.0
