"""Gradients of a minimiser, by the implicit function theorem. Only one evaluation's graph is ever kept.

At a minimum the gradient g(x, θ) is zero along every direction in which x is free to move. So dx = −H⁻¹·∂g/∂θ·dθ, with
the Hessian H taken along those directions.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

_Map = Callable[[Tensor], Tensor]
_MOST_STEPS = 5000
_POOR_RESIDUAL = 1e-3


class Freedom(NamedTuple):
    """The directions in which the minimiser may move: a basis B, as B·v and Bᵀ·x."""

    spread: _Map
    collect: _Map
    stiffness: Tensor | float = 1.0  # Roughly the diagonal of BᵀHB, up to a factor.


def _conjugate_gradients(times: _Map, target: Tensor, stiffness: Tensor | float) -> Tensor:
    def dot(first: Tensor, second: Tensor) -> float:
        return (first * second).sum().item()

    solution, residual, direction = torch.zeros_like(target), target.clone(), torch.zeros_like(target)
    size = last = first = dot(target, target / stiffness)
    for _ in range(_MOST_STEPS):
        if not size > max(1e-14, 100 * torch.finfo(target.dtype).eps ** 2) * first:
            break
        direction = residual / stiffness + size / last * direction
        product = times(direction)
        if not (bend := dot(direction, product)) > 0:
            break
        solution.add_(direction, alpha=size / bend)
        residual.sub_(product, alpha=size / bend)
        size, last = dot(residual, residual / stiffness), size
    if not size <= _POOR_RESIDUAL**2 * first:
        warnings.warn(
            "the minimum is not unique, or nearly so, and its gradients are unreliable; add a little regularization",
            RuntimeWarning,
            stacklevel=2,
        )
    return solution


def newton_step(x: Tensor, gradient_at: _Map, freedom: Freedom, target: Tensor) -> Tensor:
    """B·(BᵀHB)⁻¹·Bᵀ·target."""
    with torch.enable_grad():
        point = x.detach().requires_grad_()
        gradient = gradient_at(point)

    def times(v: Tensor) -> Tensor:
        if not gradient.requires_grad:
            return torch.zeros_like(v)
        (product,) = torch.autograd.grad(gradient, point, freedom.spread(v), retain_graph=True, materialize_grads=True)
        return freedom.collect(product)

    return freedom.spread(_conjugate_gradients(times, freedom.collect(target), freedom.stiffness))


class _Response(torch.autograd.Function):
    """Zero, with the derivative −H⁻¹ by its first argument."""

    @staticmethod
    def forward(context: Any, gradient: Tensor, solve: _Map) -> Tensor:
        context.solve = solve
        return torch.zeros_like(gradient)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        if torch.is_grad_enabled():
            raise RuntimeError("a minimiser has only first derivatives here; do not pass create_graph=True")
        return -context.solve(upstream), None


def slope_of(objective: _Map) -> _Map:
    """Its gradient, as a function that autograd can go through again."""

    def gradient_at(x: Tensor) -> Tensor:
        x = x if x.requires_grad else x.detach().requires_grad_()
        return torch.autograd.grad(objective(x), x, create_graph=True)[0]

    return gradient_at


def on_bounds(x: Tensor, at_lower: Tensor, lb: Any, at_upper: Tensor, ub: Any) -> Tensor:
    """x, in which the entries that rest on a bound follow it."""
    for rests, bound in ((at_lower, lb), (at_upper & ~at_lower, ub)):
        if isinstance(bound, Tensor) and bound.requires_grad:
            finite = bound.to(x).nan_to_num(0, 0, 0)
            x = x + rests * (finite - finite.detach())
    return x


def with_gradients(x: Tensor, gradient_at: _Map, freedom: Freedom) -> Tensor:
    """The minimiser x, tied to every tensor that `gradient_at` uses, and to those that x itself follows."""
    # Apart from x, or the gradient would also be taken through whatever else uses the bounds.
    gradient = gradient_at(x.clone())
    return x + _Response.apply(gradient, lambda target: newton_step(x, gradient_at, freedom, target))
