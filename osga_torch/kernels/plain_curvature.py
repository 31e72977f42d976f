"""The quasi-Newton search's passes in plain torch. Products are taken in float64, which no float32 scale can overflow.

`steps` and `changes` hold the pairs (s, y) as the rows of S and Y, in a ring, and D is `diagonal`.
`free` marks the coordinates that are not held at a bound.
"""

import torch
from torch import Tensor

from osga_torch.box import Box

LEAST_KEPT = 1e-3  # The share of a diagonal entry of the Hessian that one update must leave.


def _wide(*vectors: Tensor) -> list[Tensor]:
    return [(vector.cpu() if vector.is_mps else vector).double() for vector in vectors]


def hold(x: Tensor, g: Tensor, diagonal: Tensor, box: Box, free: Tensor, plain: Tensor) -> None:
    """The plain step −D·g, cut short at the bounds; the coordinates that are not cut short are free."""
    descent = -diagonal * g
    torch.clamp(descent, box.lower - x, box.upper - x, out=plain)
    torch.eq(plain, descent, out=free)


def newton_system(
    steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor
) -> Tensor:
    """The compact form's equations: the upper triangle of their matrix, but for an identity, then their right side.

    With F and H for the free and held coordinates, the blocks are S·D⁻¹·Sᵀ on H; S·Yᵀ on H where s is the newer and
    minus that on F elsewhere; and −Y·D·Yᵀ on F. The right side is S·D⁻¹·plain over Y·plain.
    """
    s, y, scale, is_free, step = _wide(steps[:pairs], changes[:pairs], diagonal, free, plain)
    age = (newest - torch.arange(pairs, device=s.device)) % pairs
    coupling = torch.where(age[:, None] < age, (s * (1 - is_free)) @ y.T, -(s * is_free) @ y.T)
    top = [(s * (1 - is_free) / scale) @ s.T, coupling, (s @ (step / scale))[:, None]]
    bottom = [torch.zeros_like(coupling), -(y * is_free * scale) @ y.T, (y @ step)[:, None]]
    return torch.cat([torch.cat(top, 1), torch.cat(bottom, 1)]).triu().cpu()


def newton_step(
    steps: Tensor, changes: Tensor, z: Tensor, x: Tensor, g: Tensor, diagonal: Tensor, resolution: float, box: Box,
    free: Tensor, plain: Tensor, direction: Tensor,
) -> list[float]:  # fmt: skip
    """direction = plain + Sᵀz₁ + D·Yᵀz₂ on the free coordinates; those that a bound cuts short are then held there.

    Returns ⟨g, direction⟩, Σ|g·direction| over the coordinates that move by more than `resolution` of themselves,
    and Σ|g·what was cut off|.
    """
    pairs = len(z) // 2
    s, y, scale, step = _wide(steps[:pairs], changes[:pairs], diagonal, plain)
    wanted = torch.where(free, (step + z[:pairs].to(s) @ s + scale * (z[pairs:].to(y) @ y)).to(plain), plain)
    torch.clamp(wanted, box.lower - x, box.upper - x, out=direction)
    torch.where(direction == wanted, plain, direction, out=plain)
    free &= direction == wanted
    slope, step, visible, cut = _wide(g, direction, direction * (direction.abs() > resolution * x.abs()), wanted)
    return torch.stack([slope @ step, (slope * visible).abs().sum(), (slope * (cut - step)).abs().sum()]).tolist()


def secant(x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, diagonal: Tensor) -> list[float]:
    """With s and y the changes in x and g: ⟨g, s⟩, ⟨s, y⟩, yᵀD·y and sᵀD⁻¹s."""
    slope, s, y, scale = _wide(g, next_x - x, next_g - g, diagonal)
    return torch.stack([slope @ s, s @ y, (y * scale) @ y, (s / scale) @ s]).tolist()


def absorb(
    x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, factors: tuple[float, float, float], s: Tensor, y: Tensor,
    diagonal: Tensor,
) -> float:  # fmt: skip
    """Store the pair, scaled so that ⟨s, y⟩ = 1, and take D from the diagonal of the BFGS update. Returns yᵀD·y.

    `factors` are the pair's scale, then yᵀD·y and sᵀD⁻¹s for the scaled pair. The rule is Gilbert and Lemaréchal's.
    """
    norm, stiffening, along_step = factors
    step, change, scale = _wide(next_x - x, next_g - g, diagonal)
    step, change = step * norm, change * norm
    hessian = stiffening / scale
    updated = hessian * (1 - step * step / (scale * along_step)) + change * change
    limits = torch.finfo(diagonal.dtype)
    scale = updated.maximum(LEAST_KEPT * hessian).reciprocal().clamp(limits.tiny, limits.max)
    for stored, values in ((s, step), (y, change), (diagonal, scale)):
        stored.copy_(values)
    return ((change * scale) @ change).item()
