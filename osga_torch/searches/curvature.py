"""A limited-memory BFGS model of the Hessian, on a diagonal that learns the scale of each coordinate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.kernels import curvature_kernels
from osga_torch.space import Space
from osga_torch.state import Stateful

_ROUNDS = 2
_CUT_THAT_MATTERS = 0.01  # Of the decrease: a step that the bounds cut by more is worked out again.


def default_history(size: int) -> int:
    """Small problems gain much from a long memory. In large ones the O(m²·n) algebra must stay cheap."""
    return max(5, min(50, int(math.sqrt(1e6 / max(size, 1)))))


class Secant(NamedTuple):
    """Sums over a step s and the change y that it made to the gradient g."""

    slope: float  # ⟨g, s⟩
    curvature: float  # ⟨s, y⟩
    along_change: float  # yᵀD·y
    along_step: float  # sᵀD⁻¹s


class Aim(NamedTuple):
    slope: float  # Along the direction.
    visible: float  # The part of the promised decrease that does not rest on the last digits of x.


class Curvature(Stateful):
    """B = B₀ − W·M·Wᵀ with W = [B₀S, Y], the compact form of Byrd, Nocedal and Schnabel."""

    saved = ("steps", "changes", "count", "diagonal")

    def __init__(self, space: Space, like: Tensor, capacity: int) -> None:
        self._space, self._kernels = space, curvature_kernels(like.device)
        self.steps, self.changes = (like.new_zeros(capacity, len(like)) for _ in range(2))
        self.count = 0
        self.diagonal = torch.ones_like(like)  # D = B₀⁻¹
        self._free, self._plain = torch.empty_like(like, dtype=torch.bool), torch.empty_like(like)

    def measure(self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor) -> Secant:
        return Secant(*self._space.reduce(self._kernels.secant(x, g, next_x, next_g, self.diagonal)))

    def learn(self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, secant: Secant | None = None) -> None:
        _, curvature, along_change, along_step = secant or self.measure(x, g, next_x, next_g)
        if not all(0 < term < math.inf for term in (curvature, along_change, along_step)):
            return
        factors = 1 / math.sqrt(curvature), along_change / curvature, along_step / curvature
        slot = self.count % self.steps.shape[0]
        self.count += 1
        rows = self.steps[slot], self.changes[slot]
        (excess,) = self._space.reduce([self._kernels.absorb(x, g, next_x, next_g, factors, *rows, self.diagonal)])
        if 0 < excess < math.inf:
            self.diagonal.div_(excess)

    def loosen(self, stiff: Tensor, factor: float) -> None:
        """Lengthen the steps of coordinates whose curvature was overrated."""
        self.diagonal = torch.where(stiff, self.diagonal * factor, self.diagonal).nan_to_num_()

    def aim(self, x: Tensor, g: Tensor, resolution: float, direction: Tensor) -> Aim:
        """Write Newton's step to `direction`, holding at their bounds the coordinates that would pass them."""
        space, kernels, free, plain = self._space, self._kernels, self._free, self._plain

        def step(z: Tensor) -> list[float]:
            vectors = self.steps, self.changes, z, x, g, self.diagonal
            return space.reduce(kernels.newton_step(*vectors, resolution, space.box, free, plain, direction))

        kernels.hold(x, g, self.diagonal, space.box, free, plain)
        for _ in range(_ROUNDS if self.count else 0):
            slope, visible, cut = step(self._solve())
            if cut <= _CUT_THAT_MATTERS * -slope:
                break
        if self.count == 0 or not slope < 0:
            kernels.hold(x, g, self.diagonal, space.box, free, plain)
            slope, visible, _ = step(torch.zeros(0, dtype=torch.float64, device="cpu"))
        return Aim(slope, visible)

    def _solve(self) -> Tensor:
        from scipy.linalg.lapack import dgesv  # A fraction of the overhead of torch's; SciPy is slow to import.

        capacity = self.steps.shape[0]
        pairs, newest = min(self.count, capacity), (self.count - 1) % capacity
        sums = self._kernels.newton_system(
            self.steps, self.changes, pairs, newest, self.diagonal, self._free, self._plain
        )
        system = self._space.shared(sums).numpy()
        matrix = system[:, :-1] + system[:, :-1].T
        diagonal = matrix.reshape(-1)[:: 2 * pairs + 1]
        diagonal /= 2
        diagonal[pairs:] -= 1  # Every pair has ⟨s, y⟩ = 1.
        return torch.from_numpy(dgesv(matrix.T, system[:, -1], overwrite_a=True)[2])
