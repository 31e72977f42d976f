"""Gradients of a solved problem's minimiser.

TV, the `l1` norm and the box have kinks. The minimiser rests on some of them, and stays on them under any small enough
change of the problem: flat areas stay flat, zeros stay zero, and pixels on a bound follow it. What is differentiated is
the minimum under those constraints, where the objective is smooth. That is the true derivative wherever one exists.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch import implicit
from restoration.kernels.interface import LossKind
from restoration.model.autograd import sizes, slopes
from restoration.model.problem import Problem
from restoration.model.regularizers.norms import Norm
from restoration.model.regularizers.variation import Variation
from restoration.solvers.base import Solver
from restoration.solvers.loop import solve
from restoration.solvers.primal_dual import PrimalDual

USUAL_TOL = 1e-6
_ON_KINK = 1e-5  # Of the range.
_NEAR_ZERO = 1e-3  # Likewise, for solvers that only hover round a kink.
_STIFF = 1e-6  # The `l1` loss holds a pixel that it fits exactly as a parabola of this width would.


class Ingredients(NamedTuple):
    """The problem again, made of the caller's own tensors."""

    predict: Callable[[Tensor], Tensor]
    observed: Tensor
    lam: Any
    bounds: tuple[Any, Any]


def _loss(problem: Problem, given: Ingredients, solved: Tensor, q: Tensor | None) -> Callable[[Tensor], Tensor]:
    is_seen = ~problem.observed.isnan()
    y = given.observed.where(is_seen, 0)
    misfit = (problem.predict(solved) - problem.observed).nan_to_num_()
    is_exact = misfit.abs() < _NEAR_ZERO * problem.scale if q is None else q.abs() < 1 - _ON_KINK
    pull = misfit.sign() * ~is_exact if q is None else q

    def loss(x: Tensor) -> Tensor:
        predicted = given.predict(x)
        if problem.loss == LossKind.POISSON:
            return ((predicted - y * predicted.clamp(min=problem.poisson_floor).log()) * is_seen).sum()
        residual = (predicted - y) * is_seen
        if problem.loss == LossKind.L2:
            return residual.square().sum() / 2
        return (pull * residual + is_exact * (residual - misfit).square() / (2 * _STIFF * problem.scale)).sum()

    return loss


def _areas(is_flat: Tensor) -> Tensor:
    """A label for each value, shared by those that flat differences join. `is_flat` is shaped as `slopes`."""
    from scipy import sparse  # SciPy is slow to import.

    flat, numbers = is_flat.cpu().numpy(), np.arange(is_flat[0].numel()).reshape(is_flat.shape[1:])
    pairs = [
        [np.delete(numbers, end, axis)[np.delete(flat[axis], -1, axis)] for end in (-1, 0)]
        for axis in range(-len(flat), 0)
    ]
    first, second = np.concatenate(pairs, 1)
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (numbers.size,) * 2)
    return torch.as_tensor(sparse.csgraph.connected_components(graph, directed=False)[1], device=is_flat.device).long()


def _freedom(labels: Tensor, is_held: Tensor, stiffness: Tensor) -> implicit.Freedom:
    count = int(labels.max()) + 1

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(count).index_add_(0, labels, values.reshape(-1))

    is_free = sums(is_held.to(stiffness.dtype)) == 0
    return implicit.Freedom(
        lambda v: (v * is_free)[labels].view_as(is_held), lambda v: sums(v) * is_free, sums(stiffness)
    )


def with_gradients(solver: Solver, given: Ingredients) -> Tensor:
    """The solver's best point, tied to the ingredients."""
    problem, x, regularizer = solver.problem, solver.best.clone(), solver.problem.regularizer
    near, labels = _ON_KINK * problem.scale, torch.arange(x.numel(), device=x.device)
    with torch.no_grad():
        duals = solver.duals()
        if duals is None and isinstance(regularizer, Variation):  # Only duals tell the flat areas from the nearly flat.
            solver = solve(PrimalDual(replace(problem, start=x)), tol=USUAL_TOL).solver
            x, duals = solver.best, solver.duals()
        ones = torch.ones_like(x)
        stiffness = ones * (problem.predict(ones).square().sum().item() / x.numel() or 1.0)
    loss = _loss(problem, given, x, duals and duals[0])
    at_lower, at_upper = x <= problem.box.lower + near, x >= problem.box.upper - near
    is_held = at_lower | at_upper
    if isinstance(regularizer, Variation):
        assert duals is not None
        weights, isotropic = regularizer.differences
        steepness = sizes(slopes(x, weights), isotropic)
        is_flat = ((sizes(duals[1], isotropic) < (1 - _ON_KINK) * regularizer.lam) | (steepness < near)) & (
            regularizer.lam > 0
        )
        labels = _areas(is_flat.expand(len(weights), *x.shape))
        bends = (regularizer.lam * isotropic / steepness.clamp(min=near) * ~is_flat)[0]
        stiffness += bends + sum(bends.roll(1, axis) for axis in range(-len(weights), 0)) / len(weights)

        def penalty(point: Tensor) -> Tensor:
            return sizes(slopes(point, weights) * ~is_flat, isotropic).sum()

    else:
        assert isinstance(regularizer, Norm)
        if regularizer.kind == LossKind.L1:
            is_held |= (x.abs() < _NEAR_ZERO * problem.scale) & (implicit.slope_of(loss)(x).abs() < regularizer.lam)

        def penalty(point: Tensor) -> Tensor:
            return point.abs().sum() if regularizer.kind == LossKind.L1 else point.square().sum() / 2

    lam = given.lam.to(x) if isinstance(given.lam, Tensor) else regularizer.lam
    for rests in (at_lower, at_upper):  # A flat area rests on a bound as a whole.
        rests |= (torch.zeros_like(labels).index_add_(0, labels, rests.view(-1).long()) > 0)[labels].view_as(rests)
    tied = implicit.on_bounds(x, at_lower, given.bounds[0], at_upper, given.bounds[1])
    gradient_at = implicit.slope_of(lambda point: loss(point) + (lam * penalty(point)).sum())
    return implicit.with_gradients(tied, gradient_at, _freedom(labels, is_held, stiffness))
