"""Gradients of the minimiser of a solved problem, by the implicit function theorem.

Total variation, the 1-norm and the box have kinks. The minimiser rests on some of them, and stays on them under any
small enough change of the problem: flat areas stay flat, zeros stay zero, and pixels on a bound follow that bound. The
objective is smooth under those constraints, and its constrained minimiser is what is differentiated. That gives the
true derivative wherever one exists. The solver's dual variables tell which kinks are active.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch import implicit
from restoration.kernels.interface import LossKind
from restoration.model.autograd import finite_differences, magnitudes
from restoration.model.callers import noise_like
from restoration.model.problem import Problem
from restoration.model.regularizers.norms import Absolute, Norm
from restoration.model.regularizers.variation import Variation
from restoration.solvers.base import Solver
from restoration.solvers.loop import solve
from restoration.solvers.primal_dual import PrimalDual

_INSIDE = 1e-5  # A dual variable that is this share inside its limit marks an active kink.
# A difference counts as zero below these shares of the image's range and of the shrinkage that λ causes.
_FLAT_PER_RANGE, _FLAT_PER_SHRINKAGE = 1e-5, 1e-3
# Where the `l1` loss fits a measurement exactly, it is replaced by a parabola of this width, as a share of the range.
_EXACT_FIT_WIDTH = 1e-6
_TYPICAL_RESIDUAL = 0.01  # As a share of the range. It stands in for the inverse curvature of the `l1` loss.


class Ingredients(NamedTuple):
    """The parts of a problem as the caller's own tensors, in the shapes that the solver has them in."""

    predict: Callable[[Tensor], Tensor]  # Ax + background.
    observed: Tensor  # NaN where a measurement is missing.
    lam: Any
    bounds: tuple[Any, Any]
    weights: Tensor | None = None


def with_gradients(solver: Solver, given: Ingredients) -> Tensor:
    """Return the solver's best point, with derivatives by every ingredient that requires them."""
    problem, regularizer = solver.problem, solver.problem.regularizer
    assert isinstance(regularizer, Variation | Norm)
    with torch.no_grad():
        if not solver.has_duals:
            solver = solve(PrimalDual(replace(problem, start=solver.best)), differentiable=True).solver
        x, duals = solver.best.clone(), solver.duals()
        assert duals is not None
        (q, p), curvature = duals, _typical_curvature(problem, x)
        loss_gradient = problem.back_project(q)
        # A bound is active where a gradient step on the Lagrangian would cross it. This needs no threshold.
        stepped = x - regularizer.add_adjoint(p, loss_gradient.clone()) / curvature
        at_lower, at_upper = stepped <= problem.box.lower, stepped >= problem.box.upper
        is_held, diagonal = at_lower | at_upper, torch.full_like(x, curvature)
        labels, is_flat = torch.arange(x.numel(), device=x.device), None
        if isinstance(regularizer, Variation):
            is_flat, bending = _flat_differences(problem, x, p, curvature)
            labels, diagonal = _areas(is_flat.expand(len(p), *x.shape)), diagonal + bending
        elif isinstance(regularizer, Absolute):
            is_held |= (curvature * x - loss_gradient).abs() < regularizer.local_lam
        else:
            diagonal += regularizer.local_lam
        for rests in (at_lower, at_upper):  # A flat area rests on a bound as a whole.
            rests |= (torch.zeros_like(labels).index_add_(0, labels, rests.view(-1).long()) > 0)[labels].view_as(rests)

    loss = _smooth_loss(problem, given, q)
    lam = given.lam.to(x) if isinstance(given.lam, Tensor) else regularizer.lam

    def objective(point: Tensor) -> Tensor:
        if isinstance(regularizer, Variation):
            assert is_flat is not None
            terms = magnitudes(finite_differences(point, regularizer.weights) * ~is_flat, regularizer.isotropic)
        else:
            terms = point.abs() if isinstance(regularizer, Absolute) else point.square() / 2
        return loss(point) + (lam * terms).sum()

    tied = implicit.on_bounds(x, at_lower, given.bounds[0], at_upper, given.bounds[1])
    return implicit.with_gradients(tied, implicit.slope_of(objective), _freedom(labels, is_held, diagonal))


def _typical_curvature(problem: Problem, x: Tensor) -> float:
    """Return roughly the second derivative of the loss along one pixel, as the larger of two probes finds it."""
    weights = (~problem.observed.isnan()).to(x.dtype) * (1 if problem.weights is None else problem.weights)
    if problem.loss == LossKind.POISSON:
        weights /= problem.expected(x).mean().clamp(min=problem.poisson_floor)
    elif problem.loss == LossKind.L1:
        weights /= _TYPICAL_RESIDUAL * problem.scale * problem.gain
    sums = [(problem.predict(probe).square_() * weights).sum().item() for probe in (torch.ones_like(x), noise_like(x))]
    return max(sums) / x.numel() or 1.0


def _flat_differences(problem: Problem, x: Tensor, p: Tensor, curvature: float) -> tuple[Tensor, Tensor]:
    """Return where the differences of x rest at zero, and roughly the diagonal of the Hessian of TV elsewhere."""
    variation = problem.variation
    lam, steepness = variation.local_lam, variation.magnitude(variation.transform(x))
    tiny = min(_FLAT_PER_RANGE * problem.scale, _FLAT_PER_SHRINKAGE * variation.lam / curvature)
    is_level = steepness <= tiny + 4 * torch.finfo(x.dtype).eps * x.abs().amax(0, keepdim=True)
    is_flat = ((variation.magnitude(p) < (1 - _INSIDE) * lam) | is_level) & (lam > 0)
    bending = (lam * variation.isotropic / steepness).where(~(is_flat | is_level), 0)[0]
    return is_flat, bending + sum(bending.roll(1, axis) for axis in variation.axes) / len(variation.axes)


def _smooth_loss(problem: Problem, given: Ingredients, q: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the loss as a function that autograd can differentiate twice at the minimiser, where its gradient is q."""
    is_seen = ~given.observed.isnan()
    y, weights = given.observed.where(is_seen, 0), is_seen if given.weights is None else is_seen * given.weights
    unweighted_q = q if problem.weights is None else q / problem.weights

    def loss(x: Tensor) -> Tensor:
        expected = given.predict(x)
        if problem.loss == LossKind.POISSON:
            return (weights * (expected - y * expected.clamp(min=problem.poisson_floor).log())).sum()
        residual = expected - y
        if problem.loss == LossKind.L2:
            return (weights * residual.square()).sum() / 2
        misfit, is_solved_for = residual.detach(), ~problem.observed.isnan()
        is_exact = (unweighted_q.abs() < 1 - _INSIDE) & is_solved_for
        parabola = is_exact * (residual - misfit).square() / (2 * _EXACT_FIT_WIDTH * problem.scale * problem.gain)
        return (weights * (unweighted_q.where(is_solved_for, misfit.sign()) * residual + parabola)).sum()

    return loss


def _areas(is_flat: Tensor) -> Tensor:
    """Return a label for each value, shared by those that flat differences join. `is_flat` has one image an axis."""
    from scipy import sparse  # SciPy is slow to import.

    flat, numbers = is_flat.cpu().numpy(), np.arange(is_flat[0].numel()).reshape(is_flat.shape[1:])
    pairs = [
        [np.delete(numbers, end, axis)[np.delete(flat[axis], -1, axis)] for end in (-1, 0)]
        for axis in range(-len(flat), 0)
    ]
    first, second = np.concatenate(pairs, 1)
    graph = sparse.coo_array((np.ones(len(first), bool), (first, second)), (numbers.size,) * 2)
    return torch.as_tensor(sparse.csgraph.connected_components(graph, directed=False)[1], device=is_flat.device).long()


def _freedom(labels: Tensor, is_held: Tensor, diagonal: Tensor) -> implicit.Freedom:
    """Return the directions in which x may move: each labelled area as a whole, unless one of its pixels is held."""
    count = int(labels.max()) + 1

    def sums(values: Tensor) -> Tensor:
        return values.new_zeros(count).index_add_(0, labels, values.reshape(-1))

    is_free = sums(is_held.to(diagonal.dtype)) == 0
    return implicit.Freedom(
        lambda v: (v * is_free)[labels].view_as(is_held), lambda v: sums(v) * is_free, sums(diagonal)
    )
