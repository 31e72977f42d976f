"""The Muon optimizer (Jordan et al., 2024). Torch's own always works in bfloat16, which is slow on most CPUs."""

from collections.abc import Sequence

import torch
from torch import Tensor

_MOMENTUM, _ROUNDS = 0.95, 5
_POLYNOMIAL = 3.4445, -4.7750, 2.0315
_ADAM_SIZE = 0.2  # The usual size of an entry of Adam's step, so that the two optimizers take similar rates.


def fast_precision() -> torch.autocast:
    """Return a context in which products run in bfloat16, if this CPU has instructions for that."""
    return torch.autocast("cpu", torch.bfloat16, enabled=torch.cpu._is_avx512_bf16_supported())


def _orthogonalised(matrix: Tensor) -> Tensor:
    """Return the matrix with every singular value brought near 1, by Newton–Schulz iteration."""
    if len(matrix) > matrix.shape[1]:
        return _orthogonalised(matrix.T).T
    (linear, cubic, quintic), matrix = _POLYNOMIAL, matrix / (matrix.norm() + 1e-7)
    with fast_precision():
        for _ in range(_ROUNDS):
            gram = matrix @ matrix.T
            matrix = linear * matrix + (cubic * gram + quintic * gram @ gram) @ matrix
    return matrix


class Muon(torch.optim.Optimizer):
    """Steps each weight matrix along its orthogonalised Nesterov momentum."""

    def __init__(self, matrices: Sequence[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__([{"params": matrices}], {"lr": lr, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for matrix in group["params"]:
            if matrix.grad is not None:
                mean = self.state[matrix].setdefault("mean", torch.zeros_like(matrix)).lerp_(matrix.grad, 1 - _MOMENTUM)
                size = group["lr"] * _ADAM_SIZE * max(matrix.shape) ** 0.5
                matrix.mul_(1 - group["lr"] * group["weight_decay"])
                matrix.sub_(_orthogonalised(matrix.grad.lerp(mean, _MOMENTUM)), alpha=size)
