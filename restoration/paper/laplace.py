"""The inverse Laplace transform problem of the paper's Tables 1 and 2."""

import math

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal
from torch import Tensor

from osga_torch import minimize
from osga_torch.box import Box
from restoration.kernels import select_backend
from restoration.kernels.interface import LossKind
from restoration.model.operators import Dense
from restoration.model.problem import Problem
from restoration.model.regularizers.norms import Absolute, Square

# The paper's name for each objective, with its loss and its regularizer.
OBJECTIVES = {
    "L22L22R": (LossKind.L2, LossKind.L2),
    "L22L1R": (LossKind.L2, LossKind.L1),
    "L1L22R": (LossKind.L1, LossKind.L2),
    "L1L1R": (LossKind.L1, LossKind.L1),
}
LOWER, UPPER = 0.05, 0.95
_LAST_NODE = 1490  # The paper's generator loses the columns beyond this node, because their weights underflow.
_RANK = 64  # The matrix's singular values have fallen to rounding by this rank.


def gauss_laguerre(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the n nodes of Gauss–Laguerre quadrature, and the logarithms of their weights.

    A weight is 1 / Σₖ Lₖ(t)². The recurrence for the polynomials is rescaled as it goes, so that it cannot overflow.
    """
    nodes = eigvalsh_tridiagonal(2.0 * np.arange(n) + 1, np.arange(1.0, n))
    previous, current, log_sum = np.zeros(n), np.ones(n), np.zeros(n)
    for k in range(n - 1):
        previous, current = current, ((2 * k + 1 - nodes) * current - k * previous) / (k + 1)
        norm = np.hypot(1, current)  # The squares so far sum to 1.
        previous, current, log_sum = previous / norm, current / norm, log_sum + 2 * np.log(norm)
    return nodes, -log_sum


def laplace_system(n: int, shift: float) -> tuple[Tensor, Tensor]:
    """Return the n×n matrix of the Laplace transform, and the transform of exp(−t/2) with `shift` added."""
    nodes, log_weights = gauss_laguerre(n)
    s, kept = 10 * np.arange(1, n + 1) / n, nodes <= _LAST_NODE
    exponents = np.outer(1 - s, nodes[kept]) + log_weights[kept]
    matrix = np.zeros((n, n))
    matrix[:, kept] = np.exp(np.where(exponents < -300, -np.inf, exponents))  # Denormal products are very slow.
    return torch.from_numpy(matrix), torch.from_numpy(1 / (s + 0.5) + shift)


def laplace_problem(matrix: Tensor, target: Tensor, objective: str, backend_name: str = "torch") -> Problem:
    """Return the problem for one of `OBJECTIVES`, with λ = 1 and the paper's box and start."""
    loss, penalty = OBJECTIVES[objective]
    backend, start = select_backend(backend_name, matrix), target.clamp(LOWER, UPPER).view(1, 1, 1, -1)
    regularizer = (Square if penalty == LossKind.L2 else Absolute)(1.0, (), backend.image, start)
    return Problem(Dense(matrix), target.view_as(start), loss, regularizer, Box(LOWER, UPPER), start, backend)


def bracket_optimum(matrix: Tensor, target: Tensor, objective: str, tol: float) -> tuple[float, float]:
    """Return a proven lower and upper bound on the minimum, whose relative distance is about `tol`.

    Ever less smoothed problems are solved on a low-rank copy of the matrix. Both bounds use the matrix itself.
    """
    loss, penalty = OBJECTIVES[objective]
    problem = laplace_problem(matrix, target, objective)
    sketch = torch.randn(len(matrix), min(_RANK, len(matrix)), generator=torch.Generator().manual_seed(0)).to(matrix)
    left = torch.linalg.qr(matrix @ sketch).Q
    right = left.T @ matrix
    x, low, high = problem.start.flatten(), -math.inf, math.inf
    for smoothing in np.logspace(-2, -7, 6).tolist():

        def dual(residual: Tensor, smoothing: float = smoothing) -> Tensor:
            return residual if loss == LossKind.L2 else (residual / smoothing).clamp(-1, 1)

        def smoothed(x: Tensor, smoothing: float = smoothing) -> tuple[Tensor, Tensor]:
            residual = left @ (right @ x) - target
            q = dual(residual)
            fit = q @ residual - q @ q * (1 if loss == LossKind.L2 else smoothing) / 2
            size, size_slope = (x @ x / 2, x) if penalty == LossKind.L2 else (x.sum(), 1)
            return fit + size, q @ left @ right + size_slope

        x = minimize(smoothed, x, LOWER, UPPER, max_eval=600, tol=tol / 10, jac=True, history_size=20).x
        q = dual(left @ (right @ x) - target)
        slope = q @ matrix
        lowest = (
            (-slope).clamp(LOWER, UPPER)
            if penalty == LossKind.L2
            else torch.full_like(x, UPPER).masked_fill(slope > -1, LOWER)
        )
        size = lowest @ lowest / 2 if penalty == LossKind.L2 else lowest.sum()
        low = max(low, (slope @ lowest + size - q @ target - (q @ q / 2 if loss == LossKind.L2 else 0)).item())
        high = min(high, problem.value(x.view_as(problem.start)))
        if high - low <= tol * high:
            break
    return min(low, high), high
