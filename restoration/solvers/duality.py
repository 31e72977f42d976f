"""Lower bounds on the minimum of loss(Ax) + g(Kx) over a box, from Fenchel duality.

For any dual variables q and p, the minimum is at least −loss*(q) − g*(p) + the minimum over the box of ⟨Aᵀq + Kᵀp, x⟩.
The image Aᵀq + Kᵀp is called the slope here. It is the gradient of the Lagrangian.
"""

import math

import torch
from torch import Tensor

from osga_torch.kernels.plain import total
from restoration.arrays.missing import any_missing
from restoration.kernels.interface import LossKind
from restoration.model.problem import Problem
from restoration.model.regularizers.convex import WithDual
from restoration.model.regularizers.variation import Variation

_NEAR_BOUND = 0.01  # Within this share of the image's range of a bound, a slope towards it costs the bound little.
_MOST_STEPS = 40  # Conjugate-gradient iterations for the shift of q. Each applies A and Aᵀ once.
_UNKNOWN_SUMS = 8  # The caller's operator may add long sums of both signs, and so round this much more than a blur.
_ROUNDING = 10  # A slope of up to so many machine epsilons of the terms that it sums counts as cancelled.


def dual_bound(problem: Problem, q: Tensor, p: Tensor, near: Tensor, thorough: bool) -> float:
    """Return the lower bound that the dual variables prove, less an allowance for rounding; −∞ if they prove none.

    q must lie in the domain of loss* and be zero at missing measurements, and p must lie in the domain of g*. `near` is
    a point near the minimiser, which sizes the allowance. `thorough` also tries corrected dual variables.
    """
    regularizer = _with_dual(problem)
    slope = regularizer.add_adjoint(p, problem.back_project(q))
    bound = _evaluate(problem, q, p, slope, near)
    if thorough and (regularizer.lam > 0 or problem.model is None):
        bound = max(bound, _corrected_bound(problem, q, p, slope, near))
    return bound


def _with_dual(problem: Problem) -> WithDual:
    assert isinstance(problem.regularizer, WithDual)
    return problem.regularizer


def _loss_conjugate(problem: Problem, q: Tensor) -> tuple[float, float, float]:
    """Return loss*(q), the summed size of its terms, and ‖q‖². The loss includes its weights and background."""
    y = (problem.observed.nan_to_num(0.0) if any_missing(problem.observed) else problem.observed).view(-1)
    weights = None if problem.weights is None else problem.weights.view(-1)
    q = q.reshape(-1)
    # A chord from zero gives two inner products with float64 sums, and their size, in one pass.
    square, linear, size = problem.space.chord(q, q, torch.zeros_like(q), y)
    if problem.loss == LossKind.POISSON:
        terms = torch.xlogy(y, y) - y - torch.xlogy(y, (1 - (q if weights is None else q / weights)).clamp_(min=0))
        terms = terms if weights is None else terms.mul_(weights)
        conjugate, size = total(terms).item(), size + total(terms.abs()).item()
    elif problem.loss == LossKind.L2:
        conjugate = linear + (square if weights is None else total(q / weights * q).item()) / 2
    else:
        conjugate = linear
    if problem.background is not None:
        terms = q * problem.background.view(-1)
        conjugate, size = conjugate - total(terms).item(), size + total(terms.abs()).item()
    return conjugate, size, square


def _evaluate(problem: Problem, q: Tensor, p: Tensor, slope: Tensor, near: Tensor) -> float:
    regularizer, space, zero = _with_dual(problem), problem.space, torch.zeros_like(near).view(-1)
    slope, near = slope.view(-1), near.view(-1)
    conjugate, size, square = _loss_conjugate(problem, q)
    at_near, _, slope_size = space.chord(near, slope, zero, zero)
    # Each entry of the slope is a rounded sum of about |q| times the operator's gain, and of a |p| for each neighbour.
    peak = max(abs(end.item()) for end in near.aminmax())
    largest_p = regularizer.lam * peak ** (regularizer.degree - 1)
    gain = problem.gain * (_UNKNOWN_SUMS if problem.model is None else 1)
    spread = gain * math.sqrt(square * q.numel()) + 2 * sum(regularizer.weights) * largest_p * len(slope)
    rounding = torch.finfo(q.dtype).eps * (size + slope_size + spread * peak)
    bound = at_near + space.lowest_slope(near, slope) - conjugate - regularizer.conjugate(p) - rounding
    return -math.inf if math.isnan(bound) else bound


def _corrected_bound(problem: Problem, q: Tensor, p: Tensor, slope: Tensor, near: Tensor) -> float:
    """Return the bound from nearby dual variables whose slope points to no distant side of the box.

    The slightest slope towards an open side makes the plain bound −∞. A shift of q cancels the part of that slope
    which the regularizer cannot, a change of p cancels the rest, and shrinking both returns them to their domains.
    """
    regularizer, box = _with_dual(problem), problem.box
    room = torch.where(slope > 0, near - box.lower, box.upper - near)
    excess = slope.where(room > _NEAR_BOUND * problem.scale, 0)
    if (shift := _cancelling_shift(problem, excess, q)) is None:
        return -math.inf
    q = q + shift
    p = regularizer.cancel(p, excess + problem.back_project(shift)) if regularizer.lam else p
    shrink = max(1.0, regularizer.overshoot(p))
    if problem.loss != LossKind.L2:
        unweighted = q if problem.weights is None else q / problem.weights
        shrink = max(shrink, (unweighted.abs() if problem.loss == LossKind.L1 else unweighted).max().item())
    q, p, slope = q.div_(shrink), p / shrink, (slope - excess).div_(shrink)
    # Rounding leaves a trace of the cancelled slope, which is allowed for over distances as large as x itself.
    trace = regularizer.add_adjoint(p, problem.back_project(q)).sub_(slope).abs_()
    return _evaluate(problem, q, p, slope, near) - total(trace.mul_(near.abs().add_(problem.scale))).item()


def _cancelling_shift(problem: Problem, excess: Tensor, q: Tensor) -> Tensor | None:
    """Return a shift of q whose back-projection cancels the part of `excess` that the regularizer cannot, or None."""
    regularizer, seen = _with_dual(problem), (~problem.observed.isnan()).to(excess.dtype)
    if problem.model is not None and not problem.model.psf.varies and isinstance(regularizer, Variation):
        # That part is each channel's mean, and each row of such a blur sums to 1.
        return -excess.sum((1, 2, 3), keepdim=True) / seen.sum((1, 2, 3), keepdim=True).clamp(min=1) * seen

    def unreachable(image: Tensor) -> Tensor:
        return regularizer.unreachable(image).contiguous() if regularizer.lam else image.clone()

    # With P for that projection, conjugate gradients solve P·Aᵀ·W·A·P·c = −P·excess, and the shift is W·A·P·c.
    weights = seen if problem.weights is None else seen * problem.weights
    residual, shift = unreachable(excess).neg_(), torch.zeros_like(seen)
    allowed = _ROUNDING * torch.finfo(q.dtype).eps * (excess.abs() + problem.back_project(q).abs()).mean().item()
    direction, last = torch.zeros_like(residual), math.inf
    for _ in range(_MOST_STEPS):
        if residual.abs().mean().item() <= allowed:
            return shift
        size = problem.space.dot(residual.view(-1), residual.view(-1))
        direction = residual.add(direction, alpha=size / last)
        predicted = problem.predict(direction)
        change = predicted * weights
        if not (curvature := problem.space.dot(predicted.view(-1), change.view(-1))) > 0:
            break
        shift.add_(change, alpha=size / curvature)
        # The residual is recomputed from the shift, so that the test above is not misled by drift.
        residual, last = unreachable(problem.back_project(shift).add_(excess)).neg_(), size
    return None
