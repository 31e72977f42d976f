"""Good's roughness, λ·Σ‖∇√x‖² (Good and Gaskins, 1971). It is convex, and keeps spots and filaments peaked."""

from torch import Tensor

from restoration.kernels.interface import ImageKernels
from restoration.model.regularizers.base import Form, Regularizer


class Roughness(Regularizer):
    """The squared gradient of the square root of a non-negative image."""

    forms, best_form = frozenset({Form.MULTIPLICATIVE, Form.SUBGRADIENT}), Form.MULTIPLICATIVE
    needs_light = True
    noise_power = 0.5  # Measured on the scenes of benchmarks/fluorescence.py, at 50 to 3,000 photons.

    def __init__(self, lam: float, weights: tuple[float, ...], kernels: ImageKernels, like: Tensor) -> None:
        super().__init__(lam, weights, kernels, like)
        self._peak = like.max().item() or 1.0

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        return 0.03

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        # The gradient is infinite at 0, so x is lifted slightly. The lift is quadratic, because √x is smoothed.
        return self.kernels.roughness(x, self.weights, self.lam, smoothing**2 / self._peak, slope)
