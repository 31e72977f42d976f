"""Convex test problems, each written once for torch and cvxpy."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import torch

from osga_torch import Ball, Simplex

_TORCH = SimpleNamespace(
    const=torch.from_numpy,
    sum=torch.sum,
    abs=torch.abs,
    max=torch.max,
    pos=torch.relu,
    exp=torch.exp,
    log=torch.log,
    norm=torch.linalg.norm,
    sum_squares=lambda r: r.square().sum(),
    logistic=lambda r: torch.logaddexp(r, torch.zeros_like(r)),
    log_sum_exp=lambda r: torch.logsumexp(r, 0),
    huber=lambda r: 2 * torch.nn.functional.huber_loss(r, torch.zeros_like(r), reduction="none"),
)
_CVXPY = SimpleNamespace(const=cp.Constant, **{name: getattr(cp, name) for name in vars(_TORCH) if name != "const"})


@dataclass
class ConvexProblem:
    name: str
    smooth: bool
    formula: Callable[[Any, Any, Any], Any]  # Its arguments are the library, x, and the residual Ax − b.
    matrix: np.ndarray
    target: np.ndarray
    lb: float = -np.inf
    ub: float = np.inf

    def _value(self, library: Any, x: Any) -> Any:
        return self.formula(library, x, library.const(self.matrix) @ x - library.const(self.target))

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        return self._value(_TORCH, x)

    def start(self) -> torch.Tensor:
        return torch.zeros(self.matrix.shape[1], dtype=torch.float64).clamp(self.lb, self.ub)

    def optimum(self) -> float:
        """Return the minimum, by cvxpy."""
        x = cp.Variable(self.matrix.shape[1])
        box = ([x >= self.lb] if self.lb > -np.inf else []) + ([x <= self.ub] if self.ub < np.inf else [])
        cp.Problem(cp.Minimize(self._value(_CVXPY, x)), box).solve(
            cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-12, tol_feas=1e-12
        )
        return self(torch.from_numpy(x.value).clamp(self.lb, self.ub)).item()


def convex_problems(seed: int = 0) -> Iterator[ConvexProblem]:
    """Yield smooth and nonsmooth problems in a box, with a range of scales and condition numbers."""
    rng = np.random.default_rng(seed)

    def data(rows: int, columns: int, size: float = 1, spread: float = 0, condition: float = 0) -> tuple[Any, Any]:
        """Return A and b for an x of about `size`. Column norms span 10^spread, singular values 10^condition."""
        matrix = rng.standard_normal((rows, columns))
        if condition:
            left, _, right = np.linalg.svd(matrix, full_matrices=False)
            matrix = left * np.logspace(1, 1 - condition, columns) @ right
        matrix = matrix * np.logspace(-spread / 2, spread / 2, columns)
        truth = rng.uniform(-0.3, 1.3, columns) * (rng.random(columns) < 0.7)
        return matrix / size, matrix @ truth + 0.1 * rng.standard_t(3, rows)

    def labelled(rows: int, columns: int, spread: float = 0) -> tuple[Any, Any]:
        matrix, score = data(rows, columns, spread=spread)
        return matrix * np.sign(score + 0.3 * score.std() * rng.standard_normal(rows))[:, None], np.zeros(rows)

    def squares(m: Any, x: Any, r: Any) -> Any:
        return m.sum_squares(r) / 2

    def deviations(m: Any, x: Any, r: Any) -> Any:
        return m.sum(m.abs(r))

    def lasso(m: Any, x: Any, r: Any) -> Any:
        return m.sum_squares(r) / 2 + 3 * m.sum(m.abs(x))

    def logistic(m: Any, x: Any, r: Any) -> Any:
        return m.sum(m.logistic(-r)) + 0.01 * m.sum_squares(x)

    def hinge(m: Any, x: Any, r: Any) -> Any:
        return m.sum(m.pos(1 - r)) + m.sum_squares(x) / 2

    def variation(m: Any, x: Any, r: Any) -> Any:
        return m.sum_squares(r) / 2 + 0.2 * m.sum(m.abs(x[1:] - x[:-1]))

    def groups(m: Any, x: Any, r: Any) -> Any:
        return m.sum_squares(r) / 2 + 100 * sum(m.norm(x[i : i + 5]) for i in range(0, 60, 5))

    steps = np.repeat(rng.random(15), 20)
    blur = np.exp(-0.5 * (np.subtract.outer(np.arange(300), np.arange(300)) / 3) ** 2) / 7.5
    blurred = blur @ steps + 0.02 * rng.standard_normal(300)
    yield ConvexProblem("non-negative least squares", True, squares, *data(150, 120), 0)
    yield ConvexProblem("least squares, condition 1e3", True, squares, *data(200, 100, condition=3), 0, 1)
    yield ConvexProblem("least squares, scales 1e4", True, squares, *data(200, 80, spread=4), 0, 1)
    yield ConvexProblem("least squares, solution 1e3", True, squares, *data(120, 100, 1e3, condition=2))
    yield ConvexProblem("bounded deconvolution", True, squares, blur, blurred, 0, 1)
    yield ConvexProblem("logistic, scales 1e2", True, logistic, *labelled(300, 60, 2), -2, 2)
    yield ConvexProblem("Huber, solution 1e-3", True, lambda m, x, r: m.sum(m.huber(r)), *data(200, 60, 1e-3), 0)
    yield ConvexProblem("log-sum-exp", True, lambda m, x, r: m.log_sum_exp(5 * r), *data(300, 50), -1, 1)
    yield ConvexProblem("least deviations", False, deviations, *data(200, 50), 0, 1)
    yield ConvexProblem("least deviations, 300 unknowns", False, deviations, *data(600, 300), -1, 1)
    yield ConvexProblem("least deviations, scales 1e3", False, deviations, *data(200, 40, spread=3), -1, 1)
    yield ConvexProblem("least deviations, solution 1e3", False, deviations, *data(150, 30, 1e3))
    yield ConvexProblem("lasso", False, lasso, *data(100, 200), -1, 1)
    yield ConvexProblem("lasso, scales 1e2", False, lasso, *data(150, 80, spread=2))
    yield ConvexProblem("hinge loss", False, hinge, *labelled(300, 50), -1, 1)
    yield ConvexProblem("Chebyshev fit", False, lambda m, x, r: m.max(m.abs(r)), *data(150, 30), -1, 2)
    yield ConvexProblem("TV denoising", False, variation, np.eye(300), steps + 0.1 * rng.standard_normal(300), 0, 1)
    yield ConvexProblem("TV deconvolution", False, variation, blur, blurred, 0, 1)
    yield ConvexProblem("group lasso", False, groups, *data(100, 60), -1, 1)


@dataclass
class ConstrainedProblem:
    """A sparse regression by least squares or least deviations, on a domain or under an l1 penalty."""

    name: str
    smooth: bool
    matrix: np.ndarray
    target: np.ndarray
    domain: Simplex | Ball | None = None
    l1: float = 0.0

    @property
    def constraints(self) -> dict[str, Any]:
        """The keywords that pose the problem to `minimize`."""
        return {"domain": self.domain, "l1": self.l1}

    def __call__(self, x: torch.Tensor) -> torch.Tensor:
        """Return the loss without the penalty."""
        residual = torch.from_numpy(self.matrix).to(x.dtype) @ x - torch.from_numpy(self.target).to(x.dtype)
        return residual.square().sum() if self.smooth else residual.abs().sum()

    def objective(self, x: Any) -> float:
        """Return the loss with the penalty."""
        point = torch.as_tensor(x)
        return (self(point) + self.l1 * point.abs().sum()).item()

    def violation(self, x: torch.Tensor) -> float:
        """Return the distance by which x misses the domain's constraint."""
        if isinstance(self.domain, Simplex):
            return max(abs(x.sum().item() - 1), -x.min().item())
        return 0.0 if self.domain is None else x.norm(self.domain.norm).item() - self.domain.radius

    def optimum(self, tolerance: float = 1e-9) -> tuple[float, torch.Tensor]:
        """Return the minimum and the minimiser, by cvxpy."""
        x, constraints = cp.Variable(self.matrix.shape[1]), []
        loss = (cp.sum_squares if self.smooth else cp.norm1)(self.matrix @ x - self.target)
        if isinstance(self.domain, Simplex):
            constraints = [x >= 0, cp.sum(x) == 1]
        elif self.domain is not None:
            constraints = [cp.norm(x, self.domain.norm) <= self.domain.radius]
        problem = cp.Problem(cp.Minimize(loss + self.l1 * cp.norm1(x) if self.l1 else loss), constraints)
        problem.solve(cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
        return self.objective(x.value), torch.from_numpy(x.value)


def constrained_problems(size: int, seed: int = 0) -> list[ConstrainedProblem]:
    """Return least squares and least deviations in `size` unknowns, on each domain and under an l1 penalty."""
    rng = np.random.default_rng(seed)
    matrix, truth = rng.standard_normal((2 * size, size)), rng.random(size) * (np.arange(size) % 3 == 0)
    truth /= truth.sum()
    target = matrix @ truth + 0.05 * rng.standard_normal(2 * size)
    domains: dict[str, Simplex | Ball] = {
        "simplex": Simplex(),
        "l1 ball": Ball(0.7, 1),
        "l2 ball": Ball(float(np.linalg.norm(truth)) / 2),
    }
    problems = []
    for loss, smooth, slopes in (("least squares", True, 2 * target), ("least deviations", False, np.sign(target))):
        problems += [
            ConstrainedProblem(f"{loss}, {name}", smooth, matrix, target, one) for name, one in domains.items()
        ]
        weight = 0.15 * float(np.abs(slopes @ matrix).max())
        problems.append(ConstrainedProblem(f"{loss}, l1 penalty", smooth, matrix, target, l1=weight))
    return problems
