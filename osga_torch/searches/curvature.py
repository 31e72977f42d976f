"""A limited-memory BFGS model of the Hessian, on a diagonal that learns the scale of each coordinate."""

import math

import torch
from torch import Tensor

from osga_torch.space import Space
from osga_torch.state import Stateful

_CHUNK = 1 << 15


def default_history(size: int) -> int:
    """As many pairs as keep the O(m²·n) algebra cheap; small problems gain much from a long memory."""
    return max(5, min(50, int(math.sqrt(2e7 / max(size, 1)))))


class Curvature(Stateful):
    """B = B₀ − W·M·Wᵀ with W = [B₀S, Y], the compact form of Byrd, Nocedal and Schnabel."""

    saved = ("steps", "changes", "count", "diagonal")

    def __init__(self, space: Space, like: Tensor, capacity: int) -> None:
        self._space, self._capacity = space, capacity
        self.steps, self.changes = (like.new_zeros(capacity, len(like)) for _ in range(2))
        self.count = 0
        self.diagonal = torch.ones_like(like)  # B₀⁻¹

    def learn(self, step: Tensor, change: Tensor) -> None:
        """Take in a step s and the change y that it made to the gradient."""
        space = self._space
        curvature = space.dot(step, change)
        if not 0 < curvature < math.inf:
            return
        slot, norm = self.count % self._capacity, 1 / math.sqrt(curvature)
        s, y = torch.mul(step, norm, out=self.steps[slot]), torch.mul(change, norm, out=self.changes[slot])
        self.count += 1
        # Gilbert and Lemaréchal's rule: scale the diagonal to the new pair, then take that of its BFGS update.
        scratch = self.diagonal * y
        hessian = self.diagonal.reciprocal().mul_(space.dot(y, scratch))
        along_step = torch.mul(hessian, s, out=scratch)
        updated = along_step.div_(-space.dot(s, along_step)).mul_(s).add_(1).mul_(hessian).addcmul_(y, y)
        diagonal = updated.clamp_(min=hessian.mul_(1e-3)).reciprocal_()
        diagonal.div_(space.dot(y, torch.mul(diagonal, y, out=hessian)))
        if 0 < space.reduce([diagonal.sum().item()])[0] < math.inf:
            self.diagonal = diagonal

    def _products(self, pairs: int, plain_step: Tensor, free: Tensor) -> Tensor:
        """The inner products that `newton_step` names, stacked; taken in chunks that stay in the cache."""
        # Short vectors are cheap enough in float64. In long ones, rounding errors average out.
        wide = len(free) <= _CHUNK and not free.is_mps
        vectors = self.steps[:pairs], self.changes[:pairs], self.diagonal, plain_step, free
        parts = []
        for chunk in zip(*(vector.split(_CHUNK, -1) for vector in vectors), strict=True):
            s, y, diagonal, step, mask = (v.to(torch.float64 if wide else plain_step.dtype) for v in chunk)
            y_free, s_scaled = y * mask, s / diagonal
            with_changes = [s @ y.T, s @ y_free.T, y_free.mul_(diagonal) @ y.T, (y @ step)[None]]
            s_step = s_scaled @ step
            parts.append(torch.cat([*with_changes, s_scaled.mul_(1 - mask) @ s.T, s_step[None]]))
        return torch.stack(parts).cpu().sum(0, dtype=torch.float64)

    def newton_step(self, plain_step: Tensor, free: Tensor) -> Tensor:
        """The model's minimiser over the free coordinates, while the others take `plain_step`.

        On the free coordinates `plain_step` must be −B₀⁻¹·g.
        """
        pairs = min(self.count, self._capacity)
        sums = self._products(pairs, plain_step, free)
        sy, sy_free, yy_free, y_step, ss_held, s_step = self._space.shared(sums).split([pairs] * 3 + [1, pairs, 1])
        age = (torch.arange(pairs, device="cpu") - self.count) % pairs
        coupling = sy * (age[:, None] > age) - sy_free
        matrix = torch.cat([torch.cat([ss_held, coupling], 1), torch.cat([coupling.T, -sy.diag().diag() - yy_free], 1)])
        z = torch.linalg.solve_ex(matrix, torch.cat([s_step[0], y_step[0]]))[0].to(plain_step)
        correction = (z[pairs:] @ self.changes[:pairs]).mul_(self.diagonal).addmv_(self.steps[:pairs].T, z[:pairs])
        return correction.masked_fill_(~free, 0).add_(plain_step)
