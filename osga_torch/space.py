"""The box together with the vector operations on it, wherever its coordinates are stored."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels import VectorKernels

Combine = Callable[[Tensor], Tensor]

_FLOAT32_SAFE = 1e-25  # A smaller inner product may have lost terms to underflow.


class Split(NamedTuple):
    """Sums over the free and the clipped coordinates of d = clip(c − t·h) − c."""

    t: float
    free_slope: float
    clipped_slope: float
    clipped_square: float

    @property
    def slope(self) -> float:
        """⟨h, d⟩."""
        return self.free_slope + self.clipped_slope

    @property
    def half_square(self) -> float:
        """½‖d‖², for finite t."""
        return (self.clipped_square - self.t * self.free_slope) / 2


class CutSums(NamedTuple):
    """What `mix` measures at the point x with subgradient g."""

    cut_slope: float  # ⟨g, x − c⟩
    square_distance: float  # ‖x − c‖²
    magnitude: float  # Σ|g|·(|x| + |x − c|): rounding moves the cut by about this many ulps


@dataclass(frozen=True)
class Space:
    box: Box
    kernels: VectorKernels
    combine: Combine | None = None  # Turns this process's sums into those that all processes share.

    def shared(self, sums: Tensor) -> Tensor:
        return sums if self.combine is None else self.combine(sums)

    def reduce(self, sums: list[float]) -> list[float]:
        if self.combine is None:
            return sums
        return self.combine(torch.tensor(sums, dtype=torch.float64, device="cpu")).tolist()

    def split(self, centre: Tensor, h: Tensor, t: float) -> Split:
        return Split(t, *self.reduce(self.kernels.split(centre, h, t, self.box)))

    def lowest_slope(self, origin: Tensor, h: Tensor) -> float:
        """The minimum of ⟨h, z − origin⟩ over the box; −∞ if it falls along an unbounded coordinate."""
        return self.split(origin, h, math.inf).slope

    def move(self, out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float) -> None:
        self.kernels.move(out, base, alpha, centre, h, t, self.box)

    def mix(
        self, g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float
    ) -> tuple[CutSums, Split]:
        sums = self.reduce(self.kernels.mix(g, h, x, centre, alpha, mu, t, self.box))
        return CutSums(*sums[:3]), Split(t, *sums[3:])

    def chord(self, x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[float]:
        return self.reduce(self.kernels.chord(x, g, other, other_g))

    def checksum(self, x: Tensor) -> float:
        return self.reduce([self.kernels.checksum(x)])[0]

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        return self.reduce([_dot(a, b) for a, b in pairs])

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.dots((a, b))[0]


def _dot(a: Tensor, b: Tensor) -> float:
    product = a.dot(b).item()
    if a.dtype == torch.float32 and not _FLOAT32_SAFE < abs(product) < math.inf:
        return a.cpu().double().dot(b.cpu().double()).item()
    return product
