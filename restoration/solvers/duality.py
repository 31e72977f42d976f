"""Lower bounds from the dual of loss(Ax) + λ·TV(x) over a box.

For any q, and any field p of magnitude at most λ, f* ≥ −loss*(q) + min over the box of ⟨Aᵀq + ∇ᵀp, x⟩.
"""

import math

import torch
from torch import Tensor

from osga_torch.kernels.plain import total
from restoration.arrays.missing import any_missing
from restoration.kernels.interface import LossKind
from restoration.kernels.plain import add_gradient_adjoint, magnitude
from restoration.model.problem import Problem

_MOST_PARTS = 12  # Each costs an application of the operator for every proof.


def dual_bound(problem: Problem, q: Tensor, p: Tensor, near: Tensor, thorough: bool) -> float:
    """The bound for q in the conjugate's domain and zero at missing pixels, and p as above.

    `near` is a point near the optimum, which sizes the allowance for rounding.
    """
    slope = add_gradient_adjoint(p, problem.variation.differences.weights, problem.back_project(q))
    bound = _evaluate(problem, q, slope, near)
    if thorough and problem.variation.lam > 0:
        nearby = _cancel_slope(problem, q, p, slope, near)
        bound = bound if nearby is None else max(bound, _evaluate(problem, *nearby, near))
    return bound


def _evaluate(problem: Problem, q: Tensor, slope: Tensor, near: Tensor) -> float:
    variation, space, zero = problem.variation, problem.space, torch.zeros_like(near).view(-1)
    y = (problem.observed.nan_to_num(0.0) if any_missing(problem.observed) else problem.observed).view(-1)
    q, slope, near = q.reshape(-1), slope.view(-1), near.view(-1)
    # A chord from zero gives two inner products with float64 sums, and their size, in one pass.
    square, linear, size = space.chord(q, q, torch.zeros_like(q), y)
    if problem.loss == LossKind.POISSON:
        terms = torch.xlogy(y, y) - y - torch.xlogy(y, (1 - q).clamp_(min=0))
        conjugate, size = total(terms).item(), size + total(terms.abs()).item()
    else:
        conjugate = linear + (square / 2 if problem.loss == LossKind.L2 else 0)
    at_near, _, slope_size = space.chord(near, slope, zero, zero)
    # Each entry of the slope is a rounded sum of about |q| and a λ for each neighbour.
    spread = math.sqrt(square * len(q)) + 2 * sum(variation.differences.weights) * variation.lam * len(slope)
    rounding = torch.finfo(q.dtype).eps * (size + slope_size + spread * max(abs(end.item()) for end in near.aminmax()))
    bound = at_near + space.lowest_slope(near, slope) - conjugate - rounding
    return -math.inf if math.isnan(bound) else bound


def _cancel_slope(problem: Problem, q: Tensor, p: Tensor, slope: Tensor, near: Tensor) -> tuple[Tensor, Tensor] | None:
    """A nearby dual point, and its slope, that does not fall towards the farther side of the box.

    Along an open side, the least such slope makes the plain bound −∞. A shift of q cancels its sum,
    running sums added to p cancel the rest, and shrinking both brings them back into their domains.
    """
    variation, box = problem.variation, problem.box
    room = torch.where(slope > 0, near - box.lower, box.upper - near)
    excess = slope.where(room > 0.01 * problem.scale, 0)
    if (shift := _cancelling_shift(problem, excess)) is None:
        return None
    q, remainder, p = q + shift, excess + problem.back_project(shift), p.clone()
    for axis in range(-1, -1 - len(p), -1):
        mean = remainder.mean(axis, keepdim=True)
        p[axis] += (remainder - mean).cumsum(axis) / variation.differences.weights[axis]
        remainder = mean
    shrink = max(1.0, magnitude(p, variation.differences.isotropic).max().item() / variation.lam)
    if problem.loss != LossKind.L2:
        shrink = max(shrink, (q.abs() if problem.loss == LossKind.L1 else q).max().item())
    return q / shrink, (slope - excess) / shrink


def _cancelling_shift(problem: Problem, excess: Tensor) -> Tensor | None:
    """One whose back-projection cancels the excess's sum over each plane or volume that TV couples."""
    seen = (~problem.observed.isnan()).to(excess.dtype)
    if problem.model is not None and not problem.model.psf.varies:  # Each row of such a blur sums to 1.
        return -excess.sum((1, 2, 3), keepdim=True) / seen.sum((1, 2, 3), keepdim=True).clamp(min=1) * seen
    parts = excess.view(-1, *excess.shape[-len(problem.variation.weights) :]).flatten(1)
    if len(parts) > _MOST_PARTS:
        return None
    levels = torch.eye(len(parts), device=parts.device, dtype=parts.dtype)[..., None].expand(-1, *parts.shape)
    responses = torch.stack(
        [(seen * problem.predict(level.reshape(excess.shape).contiguous())).view(-1) for level in levels]
    )
    gram, sums = (responses @ responses.T).cpu().double(), parts.sum(1).cpu().double()
    weights = -torch.linalg.pinv(gram, rtol=1e-6) @ sums
    if (gram @ weights + sums).abs().max() > 10 * torch.finfo(parts.dtype).eps * parts.abs().sum().item():
        return None
    return (weights.to(responses) @ responses).view_as(seen)
