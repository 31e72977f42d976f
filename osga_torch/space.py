"""The vector operations that the recurrence needs, and their implementation for one problem in a box."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.elementwise import Number
from osga_torch.kernels import VectorKernels

Combine = Callable[[Tensor], Tensor]

_FLOAT32_SAFE = 1e-25, 1e30  # Outside this range, an inner product in float32 may have underflowed or overflowed.


class Split(NamedTuple):
    """Sums over the step d = u(t) − c, where u(t) is the feasible point nearest to c − t·h.

    The step is split into a free part, which grows in proportion to t, and a clipped part, which stays as it is.
    """

    t: Number
    free_slope: Number  # ⟨h, d⟩ over the free part.
    clipped_slope: Number  # ⟨h, d⟩ over the clipped part, plus any l1 penalty at u(t).
    clipped_square: Number  # ‖d‖² over the clipped part.

    @property
    def slope(self) -> Number:
        """The whole of ⟨h, d⟩, plus any l1 penalty at u(t)."""
        return self.free_slope + self.clipped_slope

    @property
    def half_square(self) -> Number:
        """The value of ½‖d‖², for finite t."""
        return (self.clipped_square - self.t * self.free_slope) / 2


class CutSums(NamedTuple):
    """The sums that `mix` takes at the point x with subgradient g."""

    cut_slope: Number  # ⟨g, x − c⟩
    square_distance: Number  # ‖x − c‖²
    magnitude: Number  # Σ|g|·(|x| + |x − c|). Rounding moves the cut by about this times the machine epsilon.


class VectorSpace(Protocol):
    """A feasible set with the passes over its vectors. kernels/plain.py gives the formulas for a box."""

    def number(self, value: float) -> Number:
        """Return the value once for each problem."""

    def split(self, centre: Tensor, h: Tensor, t: Number) -> Split:
        """Return the sums over the step from the centre to u(t). For t = ∞, u minimises ⟨h, z⟩."""

    def first_split(self, centre: Tensor, h: Tensor, q0: Number, unit_split: Split) -> Split:
        """Return a split from which to start the subproblem of a new model, given the one at t = 1."""

    def move(self, out: Tensor, base: Tensor, alpha: Number, centre: Tensor, h: Tensor, t: Number) -> None:
        """Write base + α·(u(t) − base) to `out`."""

    def mix(
        self, g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: Number, mu: float, t: Number
    ) -> tuple[CutSums, Split]:
        """Overwrite g with the next model's slope h + α·(g − μ·(x − c) − h), and return its split at t."""

    def chord(self, x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[Number]:
        """Return both points' slopes along x − other, and a sum that gives the size of their rounding."""

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[Number]:
        """Return the inner product of each pair."""

    def dot(self, a: Tensor, b: Tensor) -> Number:
        """Return one inner product."""


@dataclass(frozen=True)
class Space:
    """The `VectorSpace` of one problem in a box. It uses fused kernels, and its vectors may span several processes."""

    box: Box
    kernels: VectorKernels
    combine: Combine | None = None  # It turns this process's sums into those that all processes share.

    def shared(self, sums: Tensor) -> Tensor:
        """Return the sums on which all processes agree."""
        return sums if self.combine is None else self.combine(sums)

    def reduce(self, sums: list[float]) -> list[float]:
        """Return the sums on which all processes agree, for a list of numbers."""
        if self.combine is None:
            return sums
        return self.combine(torch.tensor(sums, dtype=torch.float64, device="cpu")).tolist()

    def number(self, value: float) -> float:
        return value

    def split(self, centre: Tensor, h: Tensor, t: float) -> Split:
        return Split(t, *self.reduce(self.kernels.split(centre, h, t, self.box)))

    def first_split(self, centre: Tensor, h: Tensor, q0: float, unit_split: Split) -> Split:
        if _FLOAT32_SAFE[0] < -unit_split.slope < _FLOAT32_SAFE[1] or not 0 < (square := self.dot(h, h)) < math.inf:
            return unit_split
        return self.split(centre, h, 1 / math.sqrt(square))

    def lowest_slope(self, origin: Tensor, h: Tensor) -> float:
        """Return the minimum of ⟨h, z − origin⟩ over the box, or −∞ if it falls along an unbounded coordinate."""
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
        """Return a hash of x, by which a point that was evaluated before is recognised."""
        return self.reduce([self.kernels.checksum(x)])[0]

    def dots(self, *pairs: tuple[Tensor, Tensor]) -> list[float]:
        return self.reduce([_dot(a, b) for a, b in pairs])

    def dot(self, a: Tensor, b: Tensor) -> float:
        return self.dots((a, b))[0]


def _dot(a: Tensor, b: Tensor) -> float:
    """Return ⟨a, b⟩, taken again in float64 if float32 may have lost it."""
    product = a.dot(b).item()
    if a.dtype == torch.float32 and not _FLOAT32_SAFE[0] < abs(product) < math.inf:
        return a.cpu().double().dot(b.cpu().double()).item()
    return product
