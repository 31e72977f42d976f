"""The optimizer's vector passes in plain torch: the definition that the fused kernels are tested against.

Vectors are flat. With the centre c and the model's slope h, d(t) = clip(c − t·h) − c.
"""

import torch
from torch import Tensor

from osga_torch.box import Box

HASH_FACTORS = (0x1E3779B1, 0x7FEB352D, 0x046CA68B)


def total(terms: Tensor) -> Tensor:
    """Return the sum, accumulated in float64. Apple's GPUs lack that dtype, so their terms go to the CPU."""
    return (terms.cpu() if terms.is_mps else terms).sum(dtype=torch.float64)


def _step(h: Tensor, t: float) -> Tensor:
    # t may be infinite, and a coordinate with no slope must still stay where it is.
    return torch.where(h == 0, 0, h * -t)


def _split(centre: Tensor, h: Tensor, t: float, box: Box) -> list[Tensor]:
    step = _step(h, t)
    d = step.clamp(box.lower - centre, box.upper - centre)
    free, slope = d == step, h * d
    return [total(slope.where(free, 0)), total(slope.where(~free, 0)), total((d * d).where(~free, 0))]


def split(centre: Tensor, h: Tensor, t: float, box: Box) -> list[float]:
    """Return Σ h·d over the free coordinates, then Σ h·d and Σ d² over the clipped ones."""
    return torch.stack(_split(centre, h, t, box)).tolist()


def move(out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float, box: Box) -> None:
    """Write base + α·(clip(c − t·h) − base), clipped against rounding, to `out`, which may be `base`."""
    box.clip_(torch.lerp(base, box.clip_(_step(h, t).add_(centre)), alpha, out=out))


def mix(g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float, box: Box) -> list[float]:
    """Overwrite the subgradient g with h̄ = h + α·(g − μ·(x − c) − h).

    Returns ⟨g, x − c⟩, ‖x − c‖², Σ|g|·(|x| + |x − c|), and `split` of h̄.
    """
    offset = x - centre
    sums = [total(terms) for terms in (g * offset, offset * offset, g.abs() * (x.abs() + offset.abs()))]
    torch.lerp(h, g.sub_(offset, alpha=mu), alpha, out=g)
    return torch.stack(sums + _split(centre, g, t, box)).tolist()


def chord(x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[float]:
    """Return both points' slopes along x − other, and Σ(|g| + |other_g|)·(|x| + |other|), the size of their terms."""
    step, magnitude = x - other, (g.abs() + other_g.abs()) * (x.abs() + other.abs())
    return torch.stack([total(g * step), total(other_g * step), total(magnitude)]).tolist()


def checksum(x: Tensor) -> float:
    """Return a hash of the bits of x and their places, in wrapping 32-bit arithmetic."""
    words = x.view(torch.int32)
    mixed = words ^ (torch.arange(len(words), device=x.device).int() * HASH_FACTORS[0])
    for factor in HASH_FACTORS[1:]:
        mixed = (mixed ^ (mixed >> 15)) * factor
    return float(mixed.sum().item())
