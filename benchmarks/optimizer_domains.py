"""OSGA on domains, under an l1 penalty and on batches, beside the fastest peers that do the same jobs.

The peers get NumPy functions with their gradients written out, whereas OSGA uses autograd. Times are CPU times.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import optimize
from sklearn.linear_model import Lasso, QuantileRegressor

from benchmarks.convex_problems import ConstrainedProblem, constrained_problems
from benchmarks.optimizer import cpu_times
from benchmarks.report import peak_memory, show
from osga_torch import Ball, Simplex, minimize

_EVALUATIONS, _GROWTH_CALLS = 2000, 6
_SMOOTH_GOAL, _NONSMOOTH_GOAL = 1e-6, 1e-3  # The errors to reach, relative to the minimum.


def _slsqp(problem: ConstrainedProblem) -> np.ndarray:
    """Return SLSQP's solution of a least-squares problem on the simplex or the l2 ball."""
    matrix, target, domain, size = problem.matrix, problem.target, problem.domain, problem.matrix.shape[1]

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = matrix @ x - target
        return residual @ residual, 2 * residual @ matrix

    settings: dict[str, Any]
    if isinstance(domain, Ball):
        constraint = {"type": "ineq", "fun": lambda x: domain.radius**2 - x @ x, "jac": lambda x: -2 * x}
        settings = {"x0": np.zeros(size), "constraints": constraint}
    else:
        constraint = {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": np.ones_like}
        settings = {"x0": np.full(size, 1 / size), "constraints": constraint, "bounds": optimize.Bounds(0, np.inf)}
    return optimize.minimize(loss, jac=True, method="SLSQP", options={"ftol": 1e-9, "maxiter": 500}, **settings).x


def _scikit_learn(problem: ConstrainedProblem) -> np.ndarray:
    """Return scikit-learn's solution of a problem with an l1 penalty."""
    settings = {"alpha": problem.l1 / (2 * len(problem.target)), "fit_intercept": False}
    model = Lasso(tol=1e-6, **settings) if problem.smooth else QuantileRegressor(**settings)
    return model.fit(problem.matrix, problem.target).coef_


def _peers(problem: ConstrainedProblem, goal: float) -> dict[str, Callable[[], Any]]:
    """Return the peers that can solve the problem. Each returns its solution."""
    peers: dict[str, Callable[[], Any]] = {"cvxpy": lambda: problem.optimum(goal / 10)[1]}
    if problem.l1:
        peers["scikit-learn"] = functools.partial(_scikit_learn, problem)
    elif problem.smooth and (isinstance(problem.domain, Simplex) or getattr(problem.domain, "norm", 0) == 2):
        peers["SLSQP"] = functools.partial(_slsqp, problem)
    return peers


def domains(sizes: tuple[int, ...] = (30, 300)) -> None:
    """Print the evaluations and time to reach the goal on each domain, beside the fastest peer that reaches it."""
    rows = []
    for problem in (one for count in sizes for one in constrained_problems(count)):
        size = problem.matrix.shape[1]
        goal, start = _SMOOTH_GOAL if problem.smooth else _NONSMOOTH_GOAL, torch.zeros(size, dtype=torch.float64)
        level = problem.optimum()[0] * (1 + goal)
        ours = functools.partial(minimize, problem, start, max_eval=_EVALUATIONS, f_target=level, **problem.constraints)
        peers = {name: peer for name, peer in _peers(problem, goal).items() if problem.objective(peer()) <= level}
        result, (own, *others) = ours(), cpu_times([ours, *peers.values()], 3 if size < 100 else 1)
        fastest, name = min(zip(others, peers, strict=True))
        evaluations = result.n_eval if result.fun <= level else "not reached"
        rows.append([problem.name, size, evaluations, 1e3 * own, name, 1e3 * fastest, own / fastest])
    header = ["problem", "unknowns", "evaluations", "OSGA, ms", "fastest peer", "its ms", "ratio"]
    show("To 1e-6 of the minimum on least squares, and 1e-3 on least deviations", header, rows)


def _regressions(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return matrices and targets of non-negative least squares in six unknowns, at scales from 1e-2 to 1e2."""
    rng = np.random.default_rng(0)
    matrices, scales = rng.standard_normal((count, 20, 6)), 10 ** rng.uniform(-2, 2, (count, 1))
    targets = (matrices @ rng.uniform(-0.3, 1, (count, 6, 1)))[..., 0] + 0.1 * rng.standard_normal((count, 20))
    return torch.from_numpy(matrices * scales[..., None]), torch.from_numpy(targets * scales)


def _squares(x: torch.Tensor, matrices: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    return ((matrices @ x[..., None])[..., 0] - targets).square().sum(-1)


def _lbfgsb(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        residual = matrix @ x - target
        return residual @ residual, 2 * residual @ matrix

    return optimize.minimize(loss, np.zeros(6), jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0, np.inf)).x


def batches(count: int = 1000) -> None:
    """Print the time and the worst error of one batched call, beside loops over SciPy's solvers."""
    matrices, targets = _regressions(count)
    pairs, start = list(zip(matrices.numpy(), targets.numpy(), strict=True)), torch.zeros(count, 6).double()
    ours = functools.partial(minimize, _squares, start, 0, batch_dims=1, args=(matrices, targets))
    solvers: dict[str, Callable[[], Any]] = {
        f"OSGA, in {ours().n_eval} calls": lambda: ours().x,
        "a loop of L-BFGS-B": lambda: np.stack([_lbfgsb(*pair) for pair in pairs]),
        "a loop of nnls": lambda: np.stack([optimize.nnls(*pair)[0] for pair in pairs]),
    }
    values = [_squares(torch.as_tensor(solve()), matrices, targets) for solve in solvers.values()]
    times = cpu_times(list(solvers.values()), 3)
    rows = [
        [name, f"{(value / values[-1] - 1).max():.0e}", 1e3 * seconds, seconds / times[0]]
        for name, value, seconds in zip(solvers, values, times, strict=True)
    ]
    show(f"{count:,} non-negative least-squares problems", ["solver", "worst error", "ms", "/ OSGA"], rows)


def _cost_of_batch(count: int) -> list[Any]:
    """Return the size, and the time and memory for each problem, of the first calls in unmixing so many spectra."""
    rng = np.random.default_rng(0)
    spectra = torch.from_numpy(rng.standard_normal((6, 12)))
    pixels = torch.from_numpy(rng.uniform(-0.3, 1, (count, 6)) @ spectra.numpy() + rng.normal(0, 0.1, (count, 12)))

    def misfit(x: torch.Tensor) -> torch.Tensor:
        return (x @ spectra - pixels).square().sum(1)

    start, begin = torch.zeros(count, 6, dtype=torch.float64), time.process_time()
    memory = peak_memory(lambda: minimize(misfit, start, 0, batch_dims=1, max_eval=_GROWTH_CALLS))
    return [count, 1e6 * (time.process_time() - begin) / count / _GROWTH_CALLS, memory / count / 1e3]


def batch_growth(counts: tuple[int, ...] = (10**3, 10**4, 10**5, 10**6)) -> None:
    """Print how time and memory grow with the size of the batch."""
    _cost_of_batch(10)
    header = ["problems", "µs a problem and call", "kB a problem"]
    show(f"Growth with the batch, over {_GROWTH_CALLS} calls", header, [*map(_cost_of_batch, counts)])
