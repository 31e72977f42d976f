"""The learned prior. It has neither a value nor a gradient, so only solvers that apply its network can take it."""

from torch import Tensor

from restoration.model.regularizers.base import Form, Regularizer


class Learned(Regularizer):
    """Stands for the trained network. Here λ multiplies the noise level that the network is given, so 1 is usual."""

    forms, best_form = frozenset({Form.NETWORK}), Form.NETWORK
    has_objective, takes_complex = False, True

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        raise TypeError("the learned prior takes the noise level itself")

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        raise TypeError("the learned prior has no objective")
