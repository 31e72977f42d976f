"""The quasi-Newton search's passes in plain torch. Products are taken in float64, which no float32 scale can overflow.

`steps` and `changes` hold the pairs (s, y) as the rows of S and Y, in a ring, and D is `diagonal`.
`free` marks the coordinates that are not held at a bound.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box

LEAST_KEPT = 1e-3  # The share of a diagonal entry of the Hessian that one update must leave.


def wide(*vectors: Tensor) -> list[Tensor]:
    """Return the tensors in float64, on the CPU if their device lacks that dtype."""
    return [(vector.cpu() if vector.is_mps else vector).double() for vector in vectors]


def hold(x: Tensor, g: Tensor, diagonal: Tensor, box: Box, free: Tensor, plain: Tensor) -> None:
    """Write the step −D·g, cut short at the bounds, to `plain`. Mark the coordinates that are not cut as free."""
    descent = -diagonal * g
    torch.clamp(descent, box.lower - x, box.upper - x, out=plain)
    torch.eq(plain, descent, out=free)


def newton_system(
    steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor
) -> Tensor:
    """Return the compact form's equations: the upper triangle of their matrix less an identity, then the right side.

    With F and H for the free and held coordinates, the blocks are S·D⁻¹·Sᵀ on H; S·Yᵀ on H where s is the newer and
    minus that on F elsewhere; and −Y·D·Yᵀ on F. The right side is S·D⁻¹·plain over Y·plain.
    """
    s, y, scale, is_free, step = wide(steps[:pairs], changes[:pairs], diagonal, free, plain)
    age = (newest - torch.arange(pairs, device=s.device)) % pairs
    coupling = torch.where(age[:, None] < age, (s * (1 - is_free)) @ y.T, -(s * is_free) @ y.T)
    top = [(s * (1 - is_free) / scale) @ s.T, coupling, (s @ (step / scale))[:, None]]
    bottom = [torch.zeros_like(coupling), -(y * is_free * scale) @ y.T, (y @ step)[:, None]]
    return torch.cat([torch.cat(top, 1), torch.cat(bottom, 1)]).triu().cpu()


@functools.cache
def linear_solver() -> Callable[..., Any]:
    """Return LAPACK's dgesv, which has a fraction of the overhead of torch's solver. SciPy is slow to import."""
    from scipy.linalg.lapack import dgesv

    return dgesv


def solve_system(system: Tensor) -> np.ndarray:
    """Return the solution of the equations that `newton_system` gives."""
    triangle, right_side, pairs = system.numpy()[:, :-1], system.numpy()[:, -1], len(system) // 2
    matrix = triangle + triangle.T
    diagonal = matrix.reshape(-1)[:: 2 * pairs + 1]
    diagonal /= 2
    diagonal[pairs:] -= 1  # Every pair has ⟨s, y⟩ = 1.
    return linear_solver()(matrix.T, right_side, overwrite_a=True)[2]


def newton_weights(
    steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor,
    shared: Callable[[Tensor], Tensor],
) -> np.ndarray:  # fmt: skip
    """Return the weights z of the pairs in Newton's step. `shared` combines the sums of all processes."""
    return solve_system(shared(newton_system(steps, changes, pairs, newest, diagonal, free, plain)))


def newton_step(
    steps: Tensor, changes: Tensor, z: np.ndarray, x: Tensor, g: Tensor, diagonal: Tensor, resolution: float, box: Box,
    free: Tensor, plain: Tensor, direction: Tensor,
) -> list[float]:  # fmt: skip
    """Set direction = plain + Sᵀz₁ + D·Yᵀz₂ on the free coordinates, and hold those that a bound cuts short.

    Returns ⟨g, direction⟩, Σ|g·direction| over the coordinates that move by more than `resolution` of themselves,
    and Σ|g·what was cut off|.
    """
    pairs = len(z) // 2
    s, y, scale, step = wide(steps[:pairs], changes[:pairs], diagonal, plain)
    weights = torch.from_numpy(z).to(s)
    wanted = torch.where(free, (step + weights[:pairs] @ s + scale * (weights[pairs:] @ y)).to(plain), plain)
    torch.clamp(wanted, box.lower - x, box.upper - x, out=direction)
    torch.where(direction == wanted, plain, direction, out=plain)
    free &= direction == wanted
    slope, step, visible, cut = wide(g, direction, direction * (direction.abs() > resolution * x.abs()), wanted)
    return torch.stack([slope @ step, (slope * visible).abs().sum(), (slope * (cut - step)).abs().sum()]).tolist()


def advance(out: Tensor, x: Tensor, t: float, direction: Tensor, box: Box) -> None:
    """Write x + t·direction, clipped to the box, to `out`."""
    box.clip_(torch.add(x, direction, alpha=t, out=out))


def secant(x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, diagonal: Tensor) -> list[float]:
    """Return ⟨g, s⟩, ⟨s, y⟩, yᵀD·y and sᵀD⁻¹s, where s and y are the changes in x and g."""
    slope, s, y, scale = wide(g, next_x - x, next_g - g, diagonal)
    return torch.stack([slope @ s, s @ y, (y * scale) @ y, (s / scale) @ s]).tolist()


def updated_diagonal(diagonal: Tensor, s: Tensor, y: Tensor, along_change: Any, along_step: Any) -> Tensor:
    """Return the new D for a pair with ⟨s, y⟩ = 1, given yᵀD·y and sᵀD⁻¹s. The rule is Gilbert and Lemaréchal's."""
    hessian = along_change / diagonal
    return (hessian * (1 - s * s / (diagonal * along_step)) + y * y).maximum(LEAST_KEPT * hessian).reciprocal()


def absorb(
    x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, factors: tuple[float, float, float], steps: Tensor,
    changes: Tensor, slot: int, diagonal: Tensor,
) -> float:  # fmt: skip
    """Store the pair in its slot, scaled to ⟨s, y⟩ = 1, and set D by the diagonal of the BFGS update. Return yᵀD·y.

    `factors` are the pair's scale, then yᵀD·y and sᵀD⁻¹s for the scaled pair.
    """
    norm, along_change, along_step = factors
    step, change, scale = wide(next_x - x, next_g - g, diagonal)
    step, change = step * norm, change * norm
    limits = torch.finfo(diagonal.dtype)
    scale = updated_diagonal(scale, step, change, along_change, along_step).clamp(limits.tiny, limits.max)
    for stored, values in ((steps[slot], step), (changes[slot], change), (diagonal, scale)):
        stored.copy_(values)
    return ((change * scale) @ change).item()


def divide(diagonal: Tensor, divisor: float) -> None:
    """Divide the diagonal in place."""
    diagonal.div_(divisor)
