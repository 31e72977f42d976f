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
        hessian = self.diagonal.reciprocal().mul_(space.dot(y, self.diagonal * y))
        along_step = hessian * s
        updated = hessian.addcmul(y, y).sub_(along_step.square().div_(space.dot(s, along_step)))
        diagonal = torch.maximum(updated, hessian.mul_(1e-3)).reciprocal_()
        diagonal.div_(space.dot(y, diagonal * y))
        if 0 < space.dot(diagonal, self.diagonal.sign()) < math.inf:
            self.diagonal = diagonal

    def newton_step(self, plain_step: Tensor, free: Tensor) -> Tensor:
        """The model's minimiser over the free coordinates, while the others take `plain_step`.

        On the free coordinates `plain_step` must be −B₀⁻¹·g.
        """
        pairs = min(self.count, self._capacity)
        sums = torch.zeros(4 * pairs + 2, pairs, dtype=torch.float64, device="cpu")
        for first in range(0, len(free), _CHUNK):
            at = slice(first, first + _CHUNK)
            s, y, diagonal, step, mask = (
                v[..., at].double() for v in (self.steps[:pairs], self.changes[:pairs], self.diagonal, plain_step, free)
            )
            with_changes = torch.cat([s, s * mask, y * (mask * diagonal), step[None]]) @ y.T
            with_steps = torch.cat([s * ((1 - mask) / diagonal), (step / diagonal)[None]]) @ s.T
            sums += torch.cat([with_changes, with_steps]).cpu()
        sy, sy_free, yy_free, y_step, ss_held, s_step = self._space.shared(sums).split([pairs] * 3 + [1, pairs, 1])
        age = (torch.arange(pairs, device="cpu") - self.count) % pairs
        coupling = sy * (age[:, None] > age) - sy_free
        matrix = torch.cat([torch.cat([ss_held, coupling], 1), torch.cat([coupling.T, -sy.diag().diag() - yy_free], 1)])
        z = torch.linalg.solve_ex(matrix, torch.cat([s_step[0], y_step[0]]))[0].to(plain_step)
        correction = (z[:pairs] @ self.steps[:pairs]).addcmul_(self.diagonal, z[pairs:] @ self.changes[:pairs])
        return correction.mul_(free).add_(plain_step)
