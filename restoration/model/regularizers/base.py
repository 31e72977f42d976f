"""The interface of a regularizer λ·R(x), and the forms in which solvers can use one."""

import copy
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar, Self

from torch import Tensor

from restoration.kernels.interface import ImageKernels


class Form(Enum):
    """A way in which a solver can use a regularizer. A solver takes a regularizer if they have a form in common."""

    SUBGRADIENT = auto()  # Through its value and a subgradient, which `Regularizer.evaluate` gives.
    TOTAL_VARIATION = auto()  # As a norm of finite differences, for which there are fused kernels.
    TRANSFORM_NORM = auto()  # As a norm of linear coefficients Kx, through its dual variable.
    GENERALIZED_VARIATION = auto()  # As TGV, whose vector field the solver must find too.
    SEPARABLE = auto()  # As a sum over single values, whose proximal operator combines exactly with the box.
    PROX = auto()  # Through a proximal operator alone.
    BLACK_BOX = auto()  # As a function whose kinks cannot be smoothed.
    MULTIPLICATIVE = auto()  # Within a multiplicative (Richardson–Lucy) update.
    NETWORK = auto()  # As a trained network that has no objective.


class Regularizer(ABC):
    """A penalty λ·R(x) on (channels, depth, height, width) images. Its class variables declare what it can do."""

    forms: ClassVar[frozenset[Form]] = frozenset({Form.SUBGRADIENT})
    best_form: ClassVar[Form | None] = None  # If set, solvers that use this form come before all others.
    has_objective: ClassVar[bool] = True
    has_gradients: ClassVar[bool] = False  # Whether `differentiable=True` can differentiate the minimiser.
    takes_complex: ClassVar[bool] = False  # Whether it is unchanged by a rotation of a complex image's phase.
    takes_map: ClassVar[bool] = False  # Whether λ may differ from pixel to pixel.
    couples_channels: ClassVar[bool] = False  # Whether the channels of a pixel share one norm, and so one λ.
    is_known_convex: ClassVar[bool] = True  # If not, no lower bound is claimed.
    needs_light: ClassVar[bool] = False  # Whether it is defined only for x ≥ 0.
    noise_power: ClassVar[float] = 1  # The best λ is proportional to this power of the noise's variance.
    degree: ClassVar[int] = 1  # R(c·x) = c^degree·R(x), which says how λ depends on the image's units.

    def __init__(self, lam: float, weights: tuple[float, ...], kernels: ImageKernels, like: Tensor) -> None:
        """Set up the penalty for images like `like`. `weights` multiply the differences along each spatial axis."""
        self.lam, self.weights, self.kernels, self.like = lam, weights, kernels, like
        self.lam_map: Tensor | None = None  # Each pixel's λ as a share of `lam`, if λ is not the same everywhere.

    @property
    def axes(self) -> list[int]:
        """The spatial axes of an image, counted from the end."""
        return list(range(-len(self.weights), 0))

    @property
    def local_lam(self) -> Tensor | float:
        """The λ of each pixel, in a shape that broadcasts to the image."""
        return self.lam if self.lam_map is None else self.lam * self.lam_map

    def with_lam(self, lam: float | Tensor) -> Self:
        """Return the same regularizer with another λ, which is a number or a map that broadcasts to the image."""
        other = copy.copy(self)
        other.lam = lam.max().item() if isinstance(lam, Tensor) else lam
        other.lam_map = lam / other.lam if isinstance(lam, Tensor) and other.lam else None
        return other

    @staticmethod
    @abstractmethod
    def weight_per_variance(channels: int) -> float:
        """Return the first guess at λ divided by the noise's variance, for an image whose range is 1."""

    @abstractmethod
    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        """Return two float64 numbers: λ·R(x), and the value at x of a linear function that lies below λ·R.

        The gradient of that linear function is added to `slope`, if one is given. It is a subgradient if `smoothing`
        is 0, and otherwise the gradient of R with its kinks rounded over that width, in the units of x.
        """
