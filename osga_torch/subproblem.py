"""OSGA's subproblem: maximise E(x) = −(β + ⟨h, x − c⟩) / (Q0 + ½‖x − c‖²) over the feasible set.

The maximiser is the feasible point nearest to c − h/e, where e is the maximum, so each method looks for that one
number. A method returns 0 when the maximum is not positive, which proves the best point optimal. docs/method.md has
the derivation, and adds the l1 penalty.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from osga_torch.box import make_box, working_dtype
from osga_torch.elementwise import Number, any_of, hypot, is_positive, ratio, sqrt, where
from osga_torch.kernels import choose_backend, vector_kernels
from osga_torch.space import Space, Split, VectorSpace

_MOST_PASSES = 200


@dataclass
class Subproblem:
    """The subproblem for one slope h. It keeps its last pass over the vectors, which often answers the next β too."""

    space: VectorSpace
    centre: Tensor
    h: Tensor
    q0: Number
    last: Split
    tolerance: float = 0.0

    def split_at(self, t: Number) -> Split:
        """Make a pass at t, and remember it."""
        self.last = self.space.split(self.centre, self.h, t)
        return self.last

    def piece_maximum(self, beta: Number) -> Number:
        """Return the positive root of C·e² + B·e − S = 0 for the last split, in the form that does not cancel."""
        s = -self.last.free_slope / (2 * self.last.t)
        b = beta + self.last.clipped_slope
        c = self.q0 + self.last.clipped_square / 2
        root = hypot(b, 2 * sqrt(c) * sqrt(s))
        return where(b > 0, ratio(2 * s, b + root), (root - b) / (2 * c))


def _active_set(problem: Subproblem, beta: Number) -> Number:
    """Solve for the current split into a free and a clipped part, and repeat until the split stays the same.

    The roots approach e from one side, so they need no bracket. The error of a root is at most quadratic in its
    distance from the split's t, which is why the tolerance is the square root of the machine epsilon.
    """
    tolerance = max(problem.tolerance, math.sqrt(torch.finfo(problem.h.dtype).eps))
    e = problem.piece_maximum(beta)
    for _ in range(_MOST_PASSES):
        pending = is_positive(e) & (abs(e * problem.last.t - 1) > tolerance)
        if not any_of(pending):
            break
        problem.split_at(where(pending, 1 / e, problem.last.t))
        e = problem.piece_maximum(beta)
    return e


def _breakpoints(problem: Subproblem, beta: float) -> float:
    """Sort the t at which coordinates reach a bound, and maximise E between each two. This is the paper's BCSS."""
    assert isinstance(problem.space, Space)
    h, centre, box = problem.h, problem.centre, problem.space.box
    moving = h != 0
    reach = torch.where(h > 0, box.lower - centre, box.upper - centre)[moving].cpu().double()
    slopes = h[moving].cpu().double()
    breaks, order = (-reach / slopes).sort()
    slopes, reach = slopes[order], reach[order]
    zero = slopes.new_zeros(1)
    pieces = int(breaks.isfinite().sum()) + 1
    # On piece k the first k coordinates are clipped, and E = (2·S·t − B) / (C + S·t²).
    s = torch.cat([slopes.square().flip(0).cumsum(0).flip(0), zero])[:pieces] / 2
    b = beta + torch.cat([zero, (slopes * reach).cumsum(0)])[:pieces]
    c = problem.q0 + torch.cat([zero, reach.square().cumsum(0)])[:pieces] / 2
    root = (b * b + 4 * c * s).sqrt()
    peak = torch.where(b > 0, (b + root) / (2 * s), 2 * c / (root - b))
    t = peak.clamp(torch.cat([zero, breaks])[:pieces], torch.cat([breaks, zero + math.inf])[:pieces])
    return max(0.0, torch.where(s > 0, (2 * s * t - b) / (c + s * t * t), -b / c).max().item())


def _root(problem: Subproblem, beta: float) -> float:
    """Find the root of the increasing φ(e) = min e·Q(x) + β + ⟨h, x − c⟩ by Brent's method, as in OSGA-2."""
    from scipy.optimize import brentq

    def phi(e: float) -> float:
        split = problem.split_at(1 / e)
        return e * (problem.q0 + split.half_square) + beta + split.slope

    if beta + problem.space.split(problem.centre, problem.h, math.inf).slope >= 0:
        return 0.0
    low = high = 1 / problem.last.t
    while phi(high) < 0:
        low, high = high, 4 * high
    while phi(low) > 0:
        low, high = low / 4, low
        if low < torch.finfo(problem.h.dtype).tiny:
            return 0.0
    return float(brentq(phi, low, high, xtol=1e-300, rtol=4 * torch.finfo(problem.h.dtype).eps, disp=False))


Method = Callable[[Subproblem, Number], Number]
_METHODS: dict[str, Method] = {"active-set": _active_set, "breakpoints": _breakpoints, "root": _root}


def subproblem_method(name: str) -> Method:
    """Return the method of that name."""
    if name not in _METHODS:
        raise ValueError(f"unknown subproblem method {name!r}; choose from {', '.join(_METHODS)}")
    return _METHODS[name]


def solve_subproblem(
    gamma: float, h: Tensor, x0: Tensor, q0: float, lb: Any = None, ub: Any = None, method: str = "active-set"
) -> tuple[Tensor, float]:
    """Maximise −(γ + ⟨h, x⟩) / (q0 + ½‖x − c‖²) over lb ≤ x ≤ ub, where c is x0 clipped to the box.

    Returns the maximiser u and the maximum e. If no point gives a positive value, e is 0 and u minimises
    ⟨h, x⟩ over the box.
    """
    solve = subproblem_method(method)
    if h.shape != x0.shape:
        raise ValueError(f"h has shape {tuple(h.shape)}, but x0 has shape {tuple(x0.shape)}")
    if not 0 < q0 < math.inf:
        raise ValueError(f"q0 must be positive and finite, not {q0}")
    if not (math.isfinite(gamma) and h.isfinite().all() and x0.isfinite().all()):
        raise ValueError("gamma, h and x0 must be finite")
    dtype = working_dtype(torch.promote_types(h.dtype, x0.dtype))
    centre, slope = (v.detach().to(dtype).flatten().clone(memory_format=torch.contiguous_format) for v in (x0, h))
    space = Space(make_box(lb, ub, centre.view(x0.shape)), vector_kernels(choose_backend("auto", h)))
    space.box.clip_(centre)
    beta = float(gamma) + slope.cpu().double().dot(centre.cpu().double()).item()
    e = solve(Subproblem(space, centre, slope, float(q0), space.split(centre, slope, 1.0)), beta)
    u = torch.empty_like(centre)
    space.move(u, centre, 1.0, centre, slope, 1 / e if e > 0 else math.inf)
    return u.view(x0.shape), e
