"""The learned prior. It has no value and no slope, so only its own solver takes it."""

from torch import Tensor

from restoration.model.regularizers.base import Form, Regularizer


class Learned(Regularizer):
    """λ multiplies the noise level that the network is told."""

    forms, best_form = frozenset({Form.NETWORK}), Form.NETWORK
    usual_solver = "unrolled"
    has_objective = False

    @staticmethod
    def weight_per_variance(channels: int) -> float:
        raise TypeError("the learned prior takes the noise level itself")

    def evaluate(self, x: Tensor, smoothing: float, slope: Tensor | None) -> Tensor:
        raise TypeError("the learned prior has no objective")
