"""OSGA against SciPy's L-BFGS-B and a clamped Adam, and the cost of one of its steps."""

import contextlib
import functools
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import optimize

from benchmarks.convex_problems import ConvexProblem, convex_problems
from benchmarks.random_problems import KINDS, SMOOTH, check_claims, random_problem
from benchmarks.report import show
from osga_torch import OSGA, minimize

EVALUATIONS = 1000
_ADAM_RATES = (1.0, 1e-1, 1e-2, 1e-3)
_FLOOR = 1e-9


def cpu_times(works: list[Callable[[], Any]], repeats: int) -> list[float]:
    """Return the least CPU time of each piece of work. They take turns, so that other load affects all alike."""
    times = np.empty((repeats, len(works)))
    for repeat, index in np.ndindex(times.shape):
        begin = time.process_time()
        works[index]()
        times[repeat, index] = time.process_time() - begin
    return times.min(0).tolist()


def lbfgsb(problem: ConvexProblem) -> float:
    """Return the least value that L-BFGS-B finds within the budget."""
    values: list[float] = []

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        if len(values) == EVALUATIONS:
            raise StopIteration
        x = torch.tensor(point, requires_grad=True)
        value = problem(x)
        values.append(value.item())
        return values[-1], torch.autograd.grad(value, x)[0].numpy()

    options = {"maxfun": EVALUATIONS, "maxiter": EVALUATIONS, "ftol": 0, "gtol": 0}
    bounds = optimize.Bounds(problem.lb, problem.ub)
    with contextlib.suppress(StopIteration):
        optimize.minimize(
            evaluate, problem.start().numpy(), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
    return min(values)


def adam(problem: ConvexProblem, rate: float) -> float:
    """Return the least value that Adam, clamped to the box, finds within the budget."""
    x, best = problem.start().requires_grad_(), math.inf
    optimizer = torch.optim.Adam([x], lr=rate)
    for _ in range(EVALUATIONS):
        optimizer.zero_grad()
        value = problem(x)
        value.backward()
        best = min(best, value.item())
        optimizer.step()
        x.data.clamp_(problem.lb, problem.ub)
    return best


def accuracy(seed: int = 0) -> None:
    """Print each method's error δ = (f − f*)/(f(x0) − f*) within the budget."""
    rows = []
    for problem in convex_problems(seed):
        optimum, start = problem.optimum(), problem(problem.start()).item()
        ours = minimize(problem, problem.start(), problem.lb, problem.ub, max_eval=EVALUATIONS)
        values = ours.fun, lbfgsb(problem), min(adam(problem, rate) for rate in _ADAM_RATES)
        deltas = [max((value - optimum) / (start - optimum), _FLOOR) for value in values]
        kind = "smooth" if problem.smooth else "nonsmooth"
        rows.append([problem.name, kind, ours.n_eval, *(f"{d:.0e}" for d in deltas), deltas[0] / min(deltas[1:])])
    show("δ within 1,000 evaluations", ["problem", "kind", "used", "OSGA", "L-BFGS-B", "Adam", "OSGA / better"], rows)


def claims(count: int = 1000, batched: bool = False) -> None:
    """Print how often a run claims success, and how often a claim, a bound or a warning is false."""
    verdicts: dict[str, list[Any]] = {kind: [] for kind in KINDS}
    for seed in range(count):
        problem = random_problem(seed)
        verdicts[problem.kind].append(check_claims(problem, 1500 if problem.kind in SMOOTH else 400, batched)[:4])
    rows = [[kind, len(found), *np.sum(found, axis=0).tolist()] for kind, found in verdicts.items()]
    show("Random problems", ["loss", "runs", "success", "false claims", "false bounds", "false warnings"], rows)


def _scipy(loss: Callable[[torch.Tensor], torch.Tensor], x0: torch.Tensor, lb: Any, ub: Any, **settings: Any) -> Any:
    """Return L-BFGS-B's result on a torch loss, with gradients from autograd."""

    def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = torch.from_numpy(point).requires_grad_()
        value = loss(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds = optimize.Bounds(lb, ub)
    return optimize.minimize(evaluate, x0.numpy(), jac=True, method="L-BFGS-B", bounds=bounds, **settings)


def stopping(seeds: int = 3) -> None:
    """Print the evaluations that each method makes before it stops by itself."""
    rows = []
    for problem in (one for seed in range(seeds) for one in convex_problems(seed) if one.smooth):
        ours = minimize(problem, problem.start(), problem.lb, problem.ub)
        theirs = _scipy(problem, problem.start(), problem.lb, problem.ub)
        no_worse = ours.fun <= theirs.fun + 1e-12 * abs(theirs.fun)
        rows.append(
            [problem.name, ours.n_eval, theirs.nfev, ours.n_eval / (2 * theirs.nfev + 10), no_worse, ours.success]
        )
    show("Each to its own stop", ["problem", "OSGA", "L-BFGS-B", "/ (2× + 10)", "no worse", "success"], rows)


def _time_to_target(size: int) -> list[Any]:
    """Return both times on a smoothing problem, which is so cheap to evaluate that the optimizers' own work shows."""
    generator = torch.Generator().manual_seed(0)
    target, weight = torch.rand(2, size, generator=generator, dtype=torch.float64)
    x0, target, weight = torch.full_like(target, 0.5), 3 * target - 1, 0.01 + weight**4

    def loss(x: torch.Tensor) -> torch.Tensor:
        return (weight * (x - target).square()).sum() + x.diff().square().sum()

    best = minimize(loss, x0, 0, 1).fun
    level = best + 1e-6 * (loss(x0).item() - best)

    def stop(intermediate_result: Any) -> None:
        if intermediate_result.fun <= level:
            raise StopIteration

    ours = functools.partial(minimize, loss, x0, 0, 1, f_target=level)
    theirs = functools.partial(_scipy, loss, x0, 0, 1, callback=stop, options={"ftol": 0, "gtol": 0})
    times = cpu_times([ours, theirs], 1 if size > 1e5 else 9)
    return [size, 1e3 * times[0], 1e3 * times[1], times[0] / times[1]]


def _small_regression(size: int, kind: str) -> list[Any]:
    """Return the evaluations and times of both methods on one bounded regression, each run to its own stop."""
    rng = np.random.default_rng(size)
    matrix = torch.from_numpy(rng.standard_normal((2 * size, size)))
    target = matrix @ torch.from_numpy(rng.uniform(-0.2, 1.2, size)) + torch.from_numpy(rng.normal(0, 0.3, 2 * size))
    labels = (target + target.std() * torch.from_numpy(rng.standard_normal(2 * size))).sign()

    def loss(x: torch.Tensor) -> torch.Tensor:
        if kind == "logistic":
            return torch.nn.functional.softplus(-labels * (matrix @ x)).sum() + x.square().sum() / 2
        return (matrix @ x - target).square().sum()

    arguments = loss, torch.zeros(size, dtype=torch.float64), 0, math.inf if kind == "non-negative" else 1
    solvers: list[Callable[[], Any]] = [lambda: minimize(*arguments), lambda: _scipy(*arguments)]
    (ours, theirs), times = [solve() for solve in solvers], cpu_times(solvers, 25 if size < 200 else 9)
    return [kind, size, ours.success, ours.n_eval, theirs.nfev, 1e3 * times[0], 1e3 * times[1], times[0] / times[1]]


def small_problems() -> None:
    """Print the time of small bounded regressions beside L-BFGS-B's."""
    rows = [_small_regression(size, kind) for size in (20, 100, 500) for kind in ("non-negative", "box", "logistic")]
    header = ["problem", "unknowns", "success", "evaluations", "L-BFGS-B's", "ms", "L-BFGS-B's", "ratio"]
    show("Small bounded regressions", header, rows)


def time_to_target() -> None:
    """Print the time that each method needs to reach δ = 1e-6."""
    show(
        "Time to δ = 1e-6",
        ["unknowns", "OSGA, ms", "L-BFGS-B, ms", "ratio"],
        [*map(_time_to_target, (100, 10**4, 10**6))],
    )


def _numbers_in(state: Any) -> int:
    if isinstance(state, dict):
        return sum(map(_numbers_in, state.values()))
    return state.numel() if isinstance(state, torch.Tensor) else 0


def step_cost(size: int = 10**7) -> None:
    """Print the optimizer's own time, which is that of a step less the time inside the closure."""
    target, weight = torch.rand(size) * 1.4 - 0.2, torch.rand(size) ** 4
    rows: list[list[Any]] = []
    for name, steps, make in (
        ("Adam", 12, lambda x: torch.optim.Adam([x], lr=0.01)),
        ("OSGA, history_size=0", 12, lambda x: OSGA([x], 0, 1, history_size=0)),
        ("OSGA, default", 3, lambda x: OSGA([x], 0, 1)),
    ):
        x = torch.full((size,), 0.5, requires_grad=True)
        optimizer, own = make(x), []
        inside: list[float] = []

        def closure(x: torch.Tensor = x, inside: list[float] = inside) -> torch.Tensor:
            begin = time.perf_counter()
            residual = x.detach() - target
            x.grad = weight * residual
            loss = (x.grad * residual).sum() / 2
            del residual
            inside.append(time.perf_counter() - begin)
            return loss

        for _ in range(steps):
            inside.clear()
            begin = time.perf_counter()
            optimizer.step(closure)
            own.append((time.perf_counter() - begin - sum(inside), len(inside)))
        elapsed, calls = sorted(own[1:])[(steps - 1) // 2]
        each = elapsed / calls
        vectors = _numbers_in(optimizer.state_dict()["state"]) / size
        rows.append([name, each * 1e3, each * 1e3 / rows[0][1] if rows else 1.0, calls, round(vectors)])
    show(
        f"One step on {size:,} float32 parameters",
        ["optimizer", "ms an evaluation", "/ Adam", "evaluations a step", "vectors saved"],
        rows,
    )
