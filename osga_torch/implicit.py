"""Differentiates a minimiser by the implicit function theorem.

At a minimum the gradient g(x, θ) is zero along every direction in which x is free to move. Therefore
dx = −H⁻¹·∂g/∂θ·dθ, with the Hessian H taken along those directions. The autograd graph of one evaluation of g is
recorded when the problem is solved, and the backward pass uses that graph alone. It never calls the user's function.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]

_MOST_STEPS = 5000
_POOR_RESIDUAL = 1e-3  # A linear solve that ends above this relative residual is reported as unreliable.
_NOT_UNIQUE = "the minimum is not unique, or nearly so, and its gradients are unreliable; add a little regularization"


class Freedom(NamedTuple):
    """A basis B of the directions in which the minimiser may move."""

    spread: Map  # Maps v to B·v.
    collect: Map  # Maps x to Bᵀ·x.
    diagonal: Tensor | float = 1.0  # The preconditioner: roughly the diagonal of BᵀHB, up to a factor.
    batched: bool = False  # Whether each row of a 2-D x is an independent problem.
    tolerance: float = 1e-7  # The relative residual at which the linear solve stops, if the dtype allows it.


def _conjugate_gradients(times: Map, target: Tensor, freedom: Freedom) -> tuple[Tensor, bool]:
    """Solve times(x) = target by preconditioned conjugate gradients. Return x, and whether it is accurate."""

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum(-1, keepdim=True) if freedom.batched else (first * second).sum()

    # The right side is scaled to 1, so that its squares neither overflow nor underflow.
    unit = target.abs().amax(-1, keepdim=True) if freedom.batched else target.abs().amax()
    unit = unit.where(unit > 0, 1)
    solution, residual, direction = torch.zeros_like(target), target / unit, torch.zeros_like(target)
    size = previous_size = first_size = dot(residual, residual / freedom.diagonal)
    goal = max(freedom.tolerance, 10 * torch.finfo(target.dtype).eps) ** 2 * first_size
    running = size > goal
    for _ in range(_MOST_STEPS):
        if not running.any():
            break
        direction = residual / freedom.diagonal + (size / previous_size).where(running, 0) * direction
        product = times(direction)
        curvature = dot(direction, product)
        running = running & (curvature > 0)
        length = (size / curvature).where(running, 0)
        solution.addcmul_(direction, length)
        residual.addcmul_(product, length, value=-1)
        size, previous_size = dot(residual, residual / freedom.diagonal), size
        running = running & (size > goal)
    return solution * unit, bool((size <= _POOR_RESIDUAL**2 * first_size).all())


class Linearisation:
    """The gradient at one point, with the graph that gives its derivatives by the point and by other tensors.

    The graph holds copies of the tensors that it needs, so changing them later, even in place, has no effect on it.
    """

    def __init__(self, x: Tensor, gradient_at: Map) -> None:
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(_private_copy, lambda saved: saved):
            # The clone is a node of its own. Derivatives by x itself would include every other use of the bounds.
            self._point = x.clone() if x.requires_grad else x.detach().requires_grad_()
            self.gradient = gradient_at(self._point)

    def hessian_times(self, v: Tensor) -> Tensor:
        """Return H·v in the dtype of v."""
        if not self.gradient.requires_grad:
            return torch.zeros_like(v)
        with torch.autocast(v.device.type, enabled=False):
            (product,) = torch.autograd.grad(
                self.gradient, self._point, v.to(self.gradient.dtype), retain_graph=True, materialize_grads=True
            )
        return product.to(v.dtype)

    def solve(self, freedom: Freedom, target: Tensor) -> tuple[Tensor, bool]:
        """Return B·(BᵀHB)⁻¹·Bᵀ·target, and whether the linear solve was accurate."""

        def times(v: Tensor) -> Tensor:
            return freedom.collect(self.hessian_times(freedom.spread(v)))

        solution, is_accurate = _conjugate_gradients(times, freedom.collect(target), freedom)
        return freedom.spread(solution), is_accurate

    def response(self, freedom: Freedom) -> Tensor:
        """Return zeros whose derivative is the motion of the minimiser that cancels a change in the gradient."""
        return _Response.apply(self.gradient, self, freedom)


def _private_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().clone()


class _Response(torch.autograd.Function):
    """Returns zeros, whose derivative by the gradient is −H⁻¹."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, linearisation: Linearisation, freedom: Freedom) -> Tensor:
        context.linearisation, context.freedom = linearisation, freedom
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("a minimiser has only first derivatives here; do not pass create_graph=True")
        solution, is_accurate = context.linearisation.solve(context.freedom, upstream)
        if not is_accurate:
            warnings.warn(_NOT_UNIQUE, RuntimeWarning, stacklevel=2)
        return -solution, None, None


def slope_of(objective: Map) -> Map:
    """Return the gradient of `objective`, as a function that autograd can differentiate again."""

    def gradient_at(x: Tensor) -> Tensor:
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(objective(x), x, create_graph=True)[0]

    return gradient_at


def on_bounds(x: Tensor, at_lower: Tensor, lb: Any, at_upper: Tensor, ub: Any) -> Tensor:
    """Return x with the same values, in which each entry that rests on a bound has the derivative of that bound."""
    for rests, bound in ((at_lower, lb), (at_upper & ~at_lower, ub)):
        if isinstance(bound, Tensor) and bound.requires_grad:
            finite = bound.to(x).nan_to_num(0, 0, 0)
            x = x + rests * (finite - finite.detach())
    return x


def with_gradients(x: Tensor, gradient_at: Map, freedom: Freedom) -> Tensor:
    """Return the minimiser x, with derivatives by every tensor that `gradient_at` uses or that x already follows.

    `gradient_at` is called once, before this function returns.
    """
    return x + Linearisation(x, gradient_at).response(freedom)
