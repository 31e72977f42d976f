"""Gives the result of `minimize` its derivatives.

The minimiser lies on a face of the feasible set, and stays on it under any small enough change of the problem: zeros
stay zero, coordinates on a bound follow it, and an active domain stays active. On that face the objective is smooth,
and implicit.py differentiates its minimum. Every decision here is scaled by the Hessian's diagonal, so that none
depends on the units of a coordinate.
"""

import math
import warnings

import torch
from torch import Tensor

from osga_torch import implicit
from osga_torch.box import widest_dtype
from osga_torch.domains.block import quotient, row_sums
from osga_torch.domains.face import Face
from osga_torch.domains.feasible_set import FeasibleSet
from osga_torch.elementwise import Number
from osga_torch.objective import Objective
from osga_torch.variables import feasible_set, join, l1_weights

_SWEEPS, _PROBES = 8, 4  # The Hessian of a large problem is equilibrated with so many sweeps of random products.
_SOLVE_TOLERANCE = 1e-11  # The relative residual of the linear solve, where the dtype allows it.
_NOISE_ULPS, _LEAST_NOISE = 100, 1e-7  # A gradient is noise below so many last bits of its terms, or this share.
_CURED = 0.3  # At a smooth point, Newton's step leaves less than this share of the gradient.
_NEAR_MINIMUM = 1e-3  # Near the minimum, Newton's step is a smaller share of x than this, in the Hessian's units.
_NOT_SMOOTH = (
    "the gradient is not zero at the result, which lies on a kink or short of the minimum; what is differentiated "
    "is the minimum of the smooth piece of the loss at that point, which may be far from the truth. Pass an absolute "
    "value of x as l1=, which is differentiated exactly, and smooth any other kink"
)


def with_gradients(objective: Objective, best: Tensor, value: Number) -> list[Tensor]:
    """Return the minimiser `best` as one tensor for each variable, with its derivatives."""
    variables, batch_dims = objective.variables, objective.batch_dims
    x = best.to(widest_dtype(best.device), copy=True).view(objective.batch_shape.numel(), -1)
    feasible = feasible_set(variables, batch_dims, x)
    face = _active_face(objective, feasible, x, value)
    with torch.enable_grad():
        l1 = l1_weights(variables, batch_dims, x)

        def lagrangian_gradient(point: Tensor) -> Tensor:
            return _gradient(objective, point) + l1 * x.sign() + face.terms.quadratic * point

        followed = _follow_constraints(objective, feasible, face, x)
        freedom = _freedom(face, objective.precision)
        return _tensors(objective, implicit.with_gradients(followed, lagrangian_gradient, freedom))


def _tensors(objective: Objective, x: Tensor) -> list[Tensor]:
    """Return the (problems, n) matrix as new tensors of the variables' shapes and dtypes. Gradients pass through."""
    tensors = []
    for variable, piece in zip(objective.variables, objective.pieces(x), strict=True):
        like = variable.tensor
        real = piece.reshape(variable.shape).to(like.device, like.dtype.to_real())
        real = real.clone(memory_format=torch.contiguous_format)
        tensors.append(torch.view_as_complex(real) if like.is_complex() else real)
    return tensors


def _gradient(objective: Objective, point: Tensor) -> Tensor:
    """Return the gradient of `fun`, with the graph by which autograd can differentiate it again."""
    tensors = _tensors(objective, point)
    value, given = objective.call(tensors)
    if given is None:
        return torch.autograd.grad(value.sum(), point, create_graph=True, materialize_grads=True)[0]
    parts = objective.subgradients(given, tensors)
    if not (any(part.requires_grad for part in parts) or isinstance(given, Tensor)):
        raise TypeError("with differentiable=True, the subgradient must be computed by torch operations")
    parts = [torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in parts]
    return join(parts, objective.variables, objective.batch_dims, point, "the subgradient")


def _random_signs(like: Tensor, generator: torch.Generator) -> Tensor:
    return (2 * torch.randint(2, like.shape[1:], generator=generator, device="cpu") - 1).to(like)


def _curvatures(linearisation: implicit.Linearisation, x: Tensor) -> Tensor:
    """Return the Hessian's diagonal for a small problem, and a scaling that equilibrates the Hessian for a large one.

    The scaling is Ruiz's, with the norms of the rows estimated from products with random signs.
    """
    if x.shape[1] <= _SWEEPS * _PROBES:
        units = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        return torch.stack([linearisation.hessian_times(unit.expand_as(x))[:, i] for i, unit in enumerate(units)], 1)
    scale, generator = torch.ones_like(x), torch.Generator().manual_seed(0)
    for _ in range(_SWEEPS):
        products = (scale * linearisation.hessian_times(scale * _random_signs(x, generator)) for _ in range(_PROBES))
        squares = sum((product.square() for product in products), torch.zeros_like(x)) / _PROBES
        scale = scale / squares.where(squares > 0, 1) ** 0.25
    return (squares > 0) / scale.square()


def _active_face(objective: Objective, feasible: FeasibleSet, x: Tensor, value: Number) -> Face:
    """Return the face on which a diagonal Newton step from x ends. Warn unless x is a smooth minimum on it."""
    linearisation = implicit.Linearisation(x, lambda point: _gradient(objective, point))
    g, curvatures = linearisation.gradient.detach(), _curvatures(linearisation, x)
    # Along a coordinate in which the loss is linear, any step of moderate length shows what holds it.
    linear_metric = x.abs().amax(1, keepdim=True) / g.abs().amax(1, keepdim=True)
    metric = curvatures.reciprocal().where(curvatures > 0, linear_metric.nan_to_num(1.0, 1.0))
    metric = metric.where(metric > 0, 1)
    face = feasible.face(x - metric * g, metric)

    # The gradient's rounding error follows the sizes of the terms that cancel in it.
    generator, curvatures = torch.Generator().manual_seed(0), curvatures.clamp(min=0)
    sizes = g.abs() + curvatures * x.abs() + (curvatures * abs(value)).sqrt()
    for _ in range(_PROBES):
        sizes += linearisation.hessian_times(x * _random_signs(x, generator)).abs() / _PROBES
    noise = max(_NOISE_ULPS * objective.precision, _LEAST_NOISE) * sizes
    if face.normals:
        noise += quotient(row_sums(face.weights * noise), row_sums(face.weights))

    def residual_at(point: Tensor, gradient: Tensor) -> Tensor:
        slopes = gradient + face.terms.slope(face.point) + face.terms.quadratic * (point - face.point)
        return face.reduced(slopes).where(face.is_free, 0)

    def above_noise(residual: Tensor) -> Tensor:
        return (residual / noise).nan_to_num(0.0, math.inf).abs().amax(1, keepdim=True)

    if (before := above_noise(residual := residual_at(x, g))).amax() > 1:
        curved = implicit.Linearisation(x, lambda point: _gradient(objective, point) + face.terms.quadratic * point)
        step = curved.solve(_freedom(face, objective.precision), residual)[0]
        feasible.repair(moved := feasible.project(x - step, metric, face.closure(feasible.lower, feasible.upper)))
        moved_g = implicit.Linearisation(moved, lambda point: _gradient(objective, point)).gradient.detach()
        after = above_noise(residual_at(moved, moved_g))
        is_far = row_sums(step * residual) > _NEAR_MINIMUM**2 * (row_sums(curvatures * x.square()) + abs(value))
        if ((before > 1) & (is_far | ((after > 1) & (after > _CURED * before)))).any():
            warnings.warn(_NOT_SMOOTH, RuntimeWarning, stacklevel=4)
    return face


def _freedom(face: Face, precision: float) -> implicit.Freedom:
    """Return the directions along the face, for each problem apart."""
    diagonal = face.weights.reciprocal().where(face.is_free, 1)
    return implicit.Freedom(
        spread=lambda v: face.tangent(v * diagonal).where(face.is_free, 0),
        # The second projection removes the rounding that the first leaves when most of x lies along a normal.
        collect=lambda x: face.reduced(face.reduced(x.where(face.is_free, 0))).where(face.is_free, 0),
        diagonal=diagonal,
        batched=True,
        tolerance=max(_SOLVE_TOLERANCE, 10 * precision if precision < 1e-5 else 1e-4),
    )


def _follow_constraints(objective: Objective, feasible: FeasibleSet, face: Face, x: Tensor) -> Tensor:
    """Return x with the derivatives that keep it on its face when the bounds or the domains' sizes change."""
    variables = objective.variables

    def tracked(bounds: list[object]) -> Tensor:
        tensors = [bound if getattr(bound, "requires_grad", False) else 0.0 for bound in bounds]
        return join(tensors, variables, objective.batch_dims, x, "a bound")

    def rests_on(side: Tensor, given: Tensor) -> Tensor:
        # A domain may have tightened the bound that was given, and then the coordinate does not follow that one.
        return ~face.is_free & (face.point == side) & ((given - side).abs() <= 2 * objective.spacing * side.abs())

    lb, ub = tracked([one.lb for one in variables]), tracked([one.ub for one in variables])
    at_lower, at_upper = rests_on(feasible.lower, lb), rests_on(feasible.upper, ub)
    if (is_pinned := feasible.lower == feasible.upper).any():  # Where lb = ub, the gradient tells which one holds.
        g = implicit.Linearisation(x, lambda point: _gradient(objective, point)).gradient + face.terms.slope(x)
        at_lower, at_upper = at_lower & ~(is_pinned & (g < 0)), at_upper & ~(is_pinned & (g >= 0))
    followed = implicit.on_bounds(x, at_lower, lb, at_upper, ub)
    motion = torch.zeros_like(x)
    for block, normal in face.normals:
        excess = block.domain.excess(block.rows(followed), block.size(x))
        weighted = block.rows(face.weights) * normal
        along_normal = quotient(weighted, row_sums(weighted * normal)).nan_to_num(0.0)
        block.add_to(motion, along_normal * (excess.detach() - excess))
    return followed + motion
