"""Seeded convex problems whose optimum is known by construction.

Each is f(x) = scale·(Σφ(A·(x − c) + r) + ⟨p, x − c⟩ + offset). The tilt p is chosen so that the point c, some of whose
coordinates lie on their bounds, meets the optimality conditions.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from osga_torch import Result, minimize

Formula = Callable[[Tensor], Tensor]
SMOOTH: dict[str, Formula] = {
    "squares": lambda u: u.square().sum(),
    "cancelling squares": lambda u: (u + 30).square().sum() - 60 * u.sum() - 900 * len(u),
    "logistic": lambda u: torch.logaddexp(u, torch.zeros_like(u)).sum(),
    "poisson": lambda u: (u.exp() - u).sum(),
    "huber": lambda u: functional.huber_loss(u, torch.zeros_like(u), reduction="sum"),
    "log-sum-exp": lambda u: torch.cat([u, -u]).logsumexp(0),
    "quartic": lambda u: u.pow(4).sum(),
}
NONSMOOTH: dict[str, Formula] = {
    "deviations": lambda u: u.abs().sum(),
    "hinge": lambda u: u.relu().sum() + 0.1 * u.square().sum(),
    "maximum": lambda u: u.abs().max() + 0.01 * u.square().sum(),
}
KINDS = SMOOTH | NONSMOOTH
STARTS = ("near", "far", "warm")


@dataclass
class RandomProblem:
    kind: str
    start: str
    dtype: torch.dtype
    loss: Formula  # It computes in the dtype of its argument.
    x0: Tensor
    solution: Tensor
    lb: Tensor
    ub: Tensor
    scale: float

    def rounding(self) -> float:
        """Return how far the loss is off in its own dtype, at points within a few last digits of the solution."""
        generator, eps = torch.Generator().manual_seed(0), torch.finfo(self.dtype).eps
        best, errors = self.loss(self.solution).item(), []
        for _ in range(8):
            jitter = 1 + 4 * eps * torch.randn(len(self.solution), generator=generator, dtype=torch.float64)
            errors.append(abs(self.loss((self.solution * jitter).to(self.dtype)).item() - best))
        internal = 1e5 * self.scale if self.kind == "cancelling squares" else 0.0
        return max(errors) + eps * (abs(best) + internal)


def random_problem(seed: int) -> RandomProblem:
    """Return a problem whose loss, start, dtype, size, units and bounds all follow from the seed."""
    rng = np.random.default_rng(seed)
    kind, start = list(KINDS)[seed % len(KINDS)], STARTS[seed // len(KINDS) % len(STARTS)]
    dtype = torch.float32 if rng.random() < 0.5 else torch.float64
    size, scale, length = int(rng.choice([2, 5, 12, 30])), 10 ** rng.uniform(-6, 6), 10 ** rng.uniform(-3, 3)
    units = length * 10 ** (rng.choice([0, 1.5]) * rng.uniform(-1, 1, size))
    offset = float(rng.choice([0, 0, 1e3, -1e3]))

    def stored(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(dtype).double()

    matrix = stored(rng.standard_normal((3 * size + 2, size)) / units / math.sqrt(size))
    centre = stored(units * (rng.standard_normal(size) + rng.choice([0, 0, 30])))
    shift = rng.standard_normal(len(matrix)) * rng.choice([1, 1, 1e-3])
    shift[: size // 2 if kind in NONSMOOTH else 0] = 0  # The solution sits on kinks.
    residual = stored(shift)
    u = residual.clone().requires_grad_()
    side = rng.choice([-1, 0, 1], size, p=(0.15, 0.7, 0.15)) * (rng.random() < 0.6)
    tilt = -matrix.T @ torch.autograd.grad(KINDS[kind](u), u)[0] - torch.from_numpy(side * rng.random(size) / units)
    below, above = units * rng.choice([3, 40, math.inf]) * rng.uniform(0.5, 1, (2, size))
    lb = stored(centre.numpy() - np.where(side < 0, 0, below))
    ub = stored(centre.numpy() + np.where(side > 0, 0, above))
    in_dtype = {one: [part.to(one) for part in (matrix, centre, residual, tilt)] for one in (dtype, torch.float64)}

    def loss(x: Tensor) -> Tensor:
        a, c, r, p = in_dtype[x.dtype]
        return scale * (KINDS[kind](a @ (x - c) + r) + p @ (x - c) + offset)

    x0 = (centre + stored(units * rng.standard_normal(size) * (12 if start == "far" else 0.3))).clamp(lb, ub)
    return RandomProblem(kind, start, dtype, loss, x0.to(dtype), centre, lb, ub, scale)


class Verdict(NamedTuple):
    """What a run claimed, and whether that was true."""

    success: bool
    false_claim: bool  # The run claimed `converged` or `success` short of the optimum.
    false_bound: bool
    false_warning: bool
    result: Result


def check_claims(problem: RandomProblem, max_eval: int = 1500, batched: bool = False) -> Verdict:
    """Solve the problem, alone or as a batch of one, and compare the claims with its known optimum.

    A claim is false if the value is off by more than 1e-8 of the problem's scale plus 100 times its rounding.
    """

    def solve(start: Tensor) -> Result:
        loss = (lambda x: problem.loss(x[0])[None]) if batched else problem.loss
        start = start.view(1, -1) if batched else start
        return minimize(loss, start, problem.lb, problem.ub, batch_dims=int(batched), max_eval=max_eval)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(problem.x0)
        if problem.start == "warm":
            result = solve(result.x)
    best, rounding = problem.loss(problem.solution).item(), problem.rounding()
    error = problem.loss(result.x.double().view(-1)).item() - best
    return Verdict(
        success=bool(result.success),
        false_claim=bool(result.success) and error > 1e-8 * problem.scale + 100 * rounding,
        false_bound=float(result.lower_bound) > best + 4 * rounding,
        false_warning=any("not convex" in str(warning.message) for warning in caught),
        result=result,
    )
