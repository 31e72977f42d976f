"""BFGS models of each problem's Hessian: a dense one for few unknowns, and a limited-memory one for many.

A model is H = D⁻¹ + C. The diagonal D is the metric of the proximal steps, and C couples the coordinates.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from osga_torch.domains.block import row_sums
from osga_torch.domains.face import Face
from osga_torch.kernels.plain_curvature import updated_diagonal
from osga_torch.searches.curvature import default_history
from osga_torch.state import Stateful

_BATCH_HISTORY = 10  # The size of a batch never brings the default number of pairs below this.
_SELF_SCALING = 0.25  # A dense model shrinks by this power of the factor by which it overrated a step's curvature.
_DENSE_PER_PAIR = 3  # A dense model is the cheaper one up to about so many unknowns for each pair.


def _solve(matrix: Tensor, right_side: Tensor) -> Tensor:
    """Return the solution of each system. That of a singular one is not finite."""
    return torch.linalg.solve_ex(matrix, right_side[..., None]).result[..., 0]


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix @ vector[..., None])[..., 0]


class Hessian(Stateful, ABC):
    """The interface of a model. Each `mask` is a column that selects the problems to change."""

    @property
    @abstractmethod
    def metric(self) -> Tensor:
        """The diagonal D."""

    @abstractmethod
    def reset(self, mask: Tensor, metric: Tensor) -> None:
        """Forget all curvature, and start from this diagonal."""

    @abstractmethod
    def learn(self, mask: Tensor, s: Tensor, y: Tensor) -> None:
        """Update the model with a step s and the change y in the gradient, for which ⟨s, y⟩ is positive."""

    @abstractmethod
    def stretch(self, factors: Tensor) -> None:
        """Lengthen the steps of each coordinate by its factor."""

    @abstractmethod
    def couple(self, step: Tensor) -> Tensor:
        """Return C·step."""

    @abstractmethod
    def solve(self, face: Face, step: Tensor) -> Tensor:
        """Return (I + P·C)⁻¹·step for P = `face.tangent`. This turns a step in the metric into Newton's step."""

    def times(self, step: Tensor) -> Tensor:
        """Return H·step."""
        return step / self.metric + self.couple(step)


class DenseHessian(Hessian):
    """Holds the whole n × n matrix of each problem."""

    saved = ("coupling", "diagonal")

    def __init__(self, like: Tensor) -> None:
        self.coupling, self.diagonal = like.new_zeros(*like.shape, like.shape[1]), torch.ones_like(like)

    @property
    def metric(self) -> Tensor:
        return self.diagonal.reciprocal()

    def reset(self, mask: Tensor, metric: Tensor) -> None:
        self.coupling.masked_fill_(mask[..., None], 0)
        self.diagonal = metric.reciprocal().where(mask, self.diagonal)

    def learn(self, mask: Tensor, s: Tensor, y: Tensor) -> None:
        product = self.times(s)
        modelled, measured = row_sums(s * product), row_sums(s * y)
        if (is_broken := mask & (modelled <= 0)).any():  # Rounding has made the model indefinite.
            self.reset(is_broken, self.metric)
        removed, added = product * modelled.rsqrt(), y * measured.rsqrt()
        # BFGS is slow to correct a curvature that is too high, so the whole model shrinks a little with it.
        kept = (measured / modelled).clamp(max=1).pow(_SELF_SCALING)
        diagonal = kept * (self.diagonal - removed.square()).maximum(1e-12 * self.diagonal) + added.square()
        mask = mask & row_sums(diagonal + removed).isfinite()
        removed, added = removed.where(mask, 0), added.where(mask, 0)
        self.coupling.addcmul_(removed[:, :, None], removed[:, None], value=-1).mul_(kept.where(mask, 1)[..., None])
        self.coupling.addcmul_(added[:, :, None], added[:, None]).diagonal(0, 1, 2).zero_()
        self.diagonal = diagonal.where(mask, self.diagonal)

    def stretch(self, factors: Tensor) -> None:
        scale = factors.rsqrt()
        self.coupling.mul_(scale[:, :, None]).mul_(scale[:, None])
        self.diagonal = self.diagonal / factors

    def couple(self, step: Tensor) -> Tensor:
        return _times(self.coupling, step)

    def solve(self, face: Face, step: Tensor) -> Tensor:
        matrix = face.tangent(self.coupling.transpose(0, 1)).permute(1, 2, 0)
        matrix.diagonal(0, 1, 2).add_(1)
        return _solve(matrix, step)


class LimitedMemoryHessian(Hessian):
    """Holds the last pairs (s, y), oldest first and scaled to ⟨s, y⟩ = 1. An empty place holds zeros.

    C = −Wᵀ·K⁻¹·W with W = [S·D⁻¹; Y], which is the compact form of Byrd, Nocedal and Schnabel.
    """

    saved = ("steps", "changes", "diagonal")

    def __init__(self, like: Tensor, capacity: int) -> None:
        self.steps, self.changes = (like.new_zeros(len(like), capacity, like.shape[1]) for _ in range(2))
        self.diagonal = torch.ones_like(like)
        self._compact: tuple[Tensor, Tensor] | None = None

    @property
    def metric(self) -> Tensor:
        return self.diagonal

    def reset(self, mask: Tensor, metric: Tensor) -> None:
        self.steps.masked_fill_(mask[..., None], 0)
        self.changes.masked_fill_(mask[..., None], 0)
        self.diagonal, self._compact = metric.where(mask, self.diagonal), None

    def learn(self, mask: Tensor, s: Tensor, y: Tensor) -> None:
        scale = row_sums(s * y).rsqrt()
        s, y = s * scale, y * scale
        along_change, along_step = row_sums(y * self.diagonal * y), row_sums(s / self.diagonal * s)
        diagonal = updated_diagonal(self.diagonal, s, y, along_change, along_step)
        diagonal /= row_sums(y * diagonal * y)
        mask = mask & row_sums(diagonal + diagonal.reciprocal()).isfinite()
        self.steps, self.changes = (
            torch.cat([pairs[:, 1:], newest[:, None]], 1).where(mask[..., None], pairs)
            for pairs, newest in ((self.steps, s), (self.changes, y))
        )
        self.diagonal, self._compact = diagonal.where(mask, self.diagonal), None

    def stretch(self, factors: Tensor) -> None:
        root = factors.sqrt()[:, None]
        self.steps, self.changes = self.steps * root, self.changes / root
        self.diagonal, self._compact = self.diagonal * factors, None

    def _compact_form(self) -> tuple[Tensor, Tensor]:
        """Return W and K."""
        if self._compact is None:
            scaled = self.steps / self.diagonal[:, None]
            gram, older = scaled @ self.steps.mT, (self.steps @ self.changes.mT).tril_(-1)
            gram.diagonal(0, 1, 2).add_(gram.diagonal(0, 1, 2) == 0)
            minus_identity = torch.diag_embed(torch.full_like(gram[:, 0], -1))
            middle = torch.cat([torch.cat([gram, older], 2), torch.cat([older.mT, minus_identity], 2)], 1)
            self._compact = torch.cat([scaled, self.changes], 1), middle
        return self._compact

    def couple(self, step: Tensor) -> Tensor:
        basis, middle = self._compact_form()
        return -_times(basis.mT, _solve(middle, _times(basis, step)))

    def solve(self, face: Face, step: Tensor) -> Tensor:
        basis, middle = self._compact_form()
        along_face = face.tangent(basis.transpose(0, 1)).permute(1, 2, 0)
        return step + _times(along_face, _solve(middle - basis @ along_face, _times(basis, step)))


def choose_hessian(like: Tensor, history_size: int | None) -> Hessian:
    """Return the cheaper model for vectors like this (problems, n) matrix."""
    problems, size = like.shape
    pairs = history_size or max(default_history(problems * size), min(default_history(size), _BATCH_HISTORY))
    return DenseHessian(like) if size <= _DENSE_PER_PAIR * pairs else LimitedMemoryHessian(like, pairs)
