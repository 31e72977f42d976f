"""What a regularizer λ·R(x) says about itself."""

from abc import ABC, abstractmethod
from typing import ClassVar

from torch import Tensor

from restoration.kernels.interface import ImageKernels

SUBGRADIENT_SOLVERS = ("osga", "psga", "psga2", "osga-paper")


class Regularizer(ABC):
    solvers: ClassVar[tuple[str, ...]] = SUBGRADIENT_SOLVERS  # Those that take it, the fastest first.
    usual_solver: ClassVar[str] = "osga"  # For `deblur`, if none is named.
    has_objective: ClassVar[bool] = True
    needs_light: ClassVar[bool] = False  # It is defined only for x ≥ 0.
    noise_power: ClassVar[float] = 1  # The best λ goes as this power of the noise's variance.
    degree: ClassVar[int] = 1  # R(c·x) = c^degree·R(x), which says how λ follows the image's range.

    def __init__(self, lam: float, weights: tuple[float, ...], kernels: ImageKernels, like: Tensor) -> None:
        """`weights` multiply the differences along each spatial axis; `like` is shaped as x."""
        self.lam, self.weights, self.kernels = lam, weights, kernels

    @staticmethod
    @abstractmethod
    def weight_per_variance(channels: int) -> float:
        """The first guess at λ over the noise's variance, for an image whose range is 1."""

    @abstractmethod
    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        """Return its value and support, and add its slope to `slope`."""
