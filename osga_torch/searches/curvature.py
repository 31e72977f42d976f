"""A limited-memory BFGS model of the Hessian, on a diagonal that learns the scale of each coordinate."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from osga_torch.kernels import curvature_kernels
from osga_torch.kernels.plain_curvature import wide
from osga_torch.space import Space
from osga_torch.state import Stateful

CUT_THAT_MATTERS = 0.01  # A step is worked out again if the bounds cut off more than this share of its decrease.
_ROUNDS = 2


def default_history(size: int) -> int:
    """Return how many pairs to keep: many for a small problem, and few where the O(m²·n) algebra would dominate."""
    return max(5, min(50, int(math.sqrt(1e6 / max(size, 1)))))


class Secant(NamedTuple):
    """The sums over a step s and the change y that it made to the gradient g."""

    slope: float  # ⟨g, s⟩
    curvature: float  # ⟨s, y⟩
    along_change: float  # yᵀD·y
    along_step: float  # sᵀD⁻¹s


class Aim(NamedTuple):
    """What the model expects of a direction."""

    slope: float  # The directional derivative.
    visible: float  # The part of the promised decrease that does not rest on the last digits of x.


class Curvature(Stateful):
    """The Hessian model B = B₀ − W·M·Wᵀ with W = [B₀S, Y], in the compact form of Byrd, Nocedal and Schnabel."""

    saved = ("steps", "changes", "count", "diagonal", "energies")

    def __init__(self, space: Space, like: Tensor, capacity: int) -> None:
        self._space, self.kernels, self._capacity = space, curvature_kernels(space.kernels, like.device), capacity
        self.steps, self.changes = (like.new_zeros(capacity, len(like)) for _ in range(2))
        self.count = 0
        self.energies = [math.inf] * capacity  # Each pair's ⟨s, y⟩ before it was scaled to 1.
        self.diagonal = torch.ones_like(like)  # D = B₀⁻¹
        self._free, self._plain = torch.empty_like(like, dtype=torch.bool), torch.empty_like(like)

    def measure(self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor) -> Secant:
        """Return the sums over the step between two points."""
        return Secant(*self._space.reduce(self.kernels.secant(x, g, next_x, next_g, self.diagonal)))

    def learn(self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, secant: Secant | None = None) -> None:
        """Store the step between two points in place of the oldest pair, unless its curvature is not positive."""
        _, curvature, along_change, along_step = secant or self.measure(x, g, next_x, next_g)
        if not (0 < curvature < math.inf and 0 < along_change < math.inf and 0 < along_step < math.inf):
            return
        factors = 1 / math.sqrt(curvature), along_change / curvature, along_step / curvature
        slot = self.count % self._capacity
        self.count, self.energies[slot] = self.count + 1, curvature
        pairs = self.steps, self.changes, slot
        (excess,) = self._space.reduce([self.kernels.absorb(x, g, next_x, next_g, factors, *pairs, self.diagonal)])
        if 0 < excess < math.inf:
            self.kernels.divide(self.diagonal, excess)

    def loosen(self, overrated: Tensor, factor: float) -> None:
        """Lengthen the steps of the coordinates whose curvature was overrated."""
        self.diagonal = torch.where(overrated, self.diagonal * factor, self.diagonal).nan_to_num_()

    def condition(self, most_energy: float) -> float:
        """Return a lower estimate of the condition number of the scaled Hessian on the free coordinates.

        By Kantorovich's inequality it is at least 1/cos² of the angle between any s and its y. Pairs whose ⟨s, y⟩
        exceeded `most_energy` were taken far from here, and are left out.
        """
        slots = [slot for slot, energy in enumerate(self.energies[: self.count]) if energy <= most_energy]
        if not slots:
            return 1.0
        root = self.diagonal.sqrt()
        norms = wide((self.changes * (root * self._free)).norm(dim=1), (self.steps / root).norm(dim=1))
        along_change, along_step = self._space.shared(torch.stack(norms).square()).tolist()
        return max(along_change[slot] * along_step[slot] for slot in slots)

    def aim(self, x: Tensor, g: Tensor, resolution: float, direction: Tensor) -> Aim:
        """Write Newton's step to `direction`, holding at their bounds the coordinates that would pass them."""
        space, kernels, diagonal, free, plain = self._space, self.kernels, self.diagonal, self._free, self._plain
        pairs, newest = min(self.count, self._capacity), (self.count - 1) % self._capacity
        history, where = (self.steps, self.changes), (x, g, diagonal, resolution, space.box, free, plain, direction)
        kernels.hold(x, g, diagonal, space.box, free, plain)
        for _ in range(_ROUNDS if pairs else 0):
            weights = kernels.newton_weights(*history, pairs, newest, diagonal, free, plain, space.shared)
            slope, visible, cut = space.reduce(kernels.newton_step(*history, weights, *where))
            if cut <= CUT_THAT_MATTERS * -slope:
                break
        if not (pairs and slope < 0):
            kernels.hold(x, g, diagonal, space.box, free, plain)
            slope, visible, _ = space.reduce(kernels.newton_step(*history, np.zeros(0), *where))
        return Aim(slope, visible)
