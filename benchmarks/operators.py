"""Times `reconstruct` on deepinv's forward operators, against deepinv's primal–dual solver at its best step sizes."""

import math
import time
from collections.abc import Iterator
from typing import Any

import deepinv
import torch
from torch import Tensor
from torch.nn import functional

from benchmarks import cases
from benchmarks.report import seconds, show
from restoration import TotalVariation, reconstruct

_SIDE, _LEVEL, _MOST_ITERATIONS = 96, 1e-3, 1500
_BALANCES = (0.3, 1, 3, 10, 30)  # deepinv's primal step sizes, multiplied by the operator's norm.


def _problems() -> Iterator[tuple[str, Any, Tensor, float]]:
    image = functional.adaptive_avg_pool2d(torch.from_numpy(cases.sample("camera"))[None, None], _SIDE)
    lines = (torch.rand(_SIDE) < 0.25) | ((torch.arange(_SIDE) - _SIDE // 2).abs() < 4)
    physics = deepinv.physics
    yield "tomography, 30 views", physics.Tomography(30, _SIDE, normalize=True), image, 1e-4
    yield (
        "MRI, a third of the lines",
        physics.MRI(lines.float().expand(_SIDE, -1)),
        torch.cat([image, 0.3 * image], 1),
        3e-3,
    )
    yield (
        "super-resolution, 2×",
        physics.Downsampling(img_size=image.shape[1:], filter="gaussian", factor=2),
        image,
        5e-4,
    )


def _peer(physics: Any, y: Tensor, lam: float, balance: float, level: float, budget: float) -> float:
    """Return the seconds that deepinv takes to lower the objective to `level`, or infinity if it does not get there.

    The time to evaluate the objective is left out. The primal–dual method's linear operator K stacks the forward
    operator and the scaled finite differences.
    """
    x0, tv, slopes = physics.A_adjoint(y), TotalVariation(), deepinv.models.TVDenoiser
    norm = math.sqrt(float(physics.compute_norm(torch.randn_like(x0), verbose=False)))
    weight, count = norm / math.sqrt(8), y.numel()

    def stacked(x: Tensor) -> Tensor:
        return torch.cat([physics.A(x).flatten(), weight * slopes.nabla(x).flatten()])[None]

    def stacked_adjoint(z: Tensor) -> Tensor:
        return physics.A_adjoint(z[0, :count].view_as(y)) + weight * slopes.nabla_adjoint(
            z[0, count:].view(*x0.shape, 2)
        )

    class Fit(deepinv.optim.DataFidelity):
        def prox_conjugate(self, z: Tensor, *_: Any, gamma: float = 1.0, **__: Any) -> Tensor:
            field = z[0, count:].view(-1, 2)
            field = field / (field.norm(dim=1, keepdim=True) * weight / lam).clamp(min=1)
            return torch.cat([(z[0, :count] - gamma * y.flatten()) / (1 + gamma), field.flatten()])[None]

    iterator = deepinv.optim.optim_iterators.CPIteration(K=stacked, K_adjoint=stacked_adjoint, has_cost=False)
    steps: dict[str, Any] = {
        "stepsize": balance / norm,
        "stepsize_dual": 0.49 / balance / norm,
        "lambda": 1.0,
        "beta": 1.0,
        "g_param": None,
    }
    steps |= {"K": stacked, "K_adjoint": stacked_adjoint}
    state: dict[str, Any] = {"est": (x0, x0, 0 * stacked(x0)), "cost": None}
    fit, prior, spent = Fit(), deepinv.optim.ZeroPrior(), 0.0
    for number in range(_MOST_ITERATIONS):
        begin = time.perf_counter()
        state = iterator(state, fit, prior, steps, y, physics)
        spent, x = spent + time.perf_counter() - begin, state["est"][0]
        if number % 5 == 4 and (physics.A(x) - y).square().sum() / 2 + lam * tv(x) <= level:
            return spent
        if spent > budget:
            break
    return math.inf


@torch.no_grad()
def race() -> None:
    """Print both solvers' times to a relative objective error of 1e-3 in tomography, MRI and super-resolution."""
    torch.manual_seed(0)
    rows = []
    for name, physics, truth, lam in _problems():
        y = physics.A(truth)
        y, x0 = y + 0.01 * y.std() * torch.randn_like(y), physics.A_adjoint(y)
        start = ((physics.A(x0) - y).square().sum() / 2 + lam * TotalVariation()(x0)).item()
        long_run = reconstruct(y, physics, lam, max_iter=400)
        level = long_run.objective + _LEVEL * (start - long_run.objective)
        count = next(number for number, value in enumerate(long_run.history) if value <= level)
        ours, best = seconds(lambda: reconstruct(y, physics, lam, max_iter=count), 2), (math.inf, 0.0)  # noqa: B023
        for balance in _BALANCES:
            best = min(best, (_peer(physics, y, lam, balance, level, min(best[0], 30 * ours)), balance))
        rows.append([name, 1e3 * ours, count, 1e3 * best[0], best[1], best[0] / ours])
    show("Time to δ = 1e-3", ["problem", "ours, ms", "iterations", "deepinv, ms", "its best step", "×"], rows)
