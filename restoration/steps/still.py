"""The parts of a photo that have no blur, though the rest has."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.model.problem import Model, Problem, blur_problem
from restoration.steps.base import Step

_NEVER = 1e-4
_VOUCHED_FOR = 1.0  # A logit, for a subject that two networks besides the judge have seen.


@dataclass(frozen=True)
class Spared(Step):
    """The judge is told to leave them alone. It can take a pattern that is made harsher for one that is made sharp."""

    blurred: Sequence[Sequence[float]]  # For each cell, the chance that it has the blur.
    cell: float  # Its side, in pixels.
    corner: Sequence[float] = (0, 0)  # Where the image's first pixel lies on that grid, in pixels.

    def _chances(self, like: Tensor) -> Tensor:
        chances = like.new_tensor(self.blurred)
        for axis, (start, size) in enumerate(zip(self.corner, like.shape[2:], strict=True)):
            last = chances.shape[axis] - 1
            places = ((torch.arange(size, device=like.device) + start + 0.5) / self.cell - 0.5).clamp_(0, last)
            before, after = (chances.index_select(axis, index.long()) for index in (places, places.ceil()))
            chances = before.lerp_(after, places.frac().to(like).unsqueeze(1 - axis))
        return chances[None, None]

    def _share(self, like: Tensor) -> Tensor:
        """Of each pixel that may change. It takes in a smeared outline."""
        return self._chances(like).mul_(2).clamp_(max=1)

    def logit_bias(self, like: Tensor) -> Tensor:
        return self._share(like).clamp_(min=_NEVER).log_()

    def within(self, window: Sequence[slice]) -> Self:
        return replace(self, corner=[start + part.start for start, part in zip(self.corner, window[1:], strict=True)])

    def reduced(self, shrink: int) -> Self:
        return replace(self, cell=self.cell / shrink, corner=[start / shrink for start in self.corner])


@dataclass(frozen=True)
class Still(Spared):
    """The ground behind a moving subject. Deblurred as it is, it would ring into the subject.

    So it is first blurred as the subject is, which makes one model hold all over, and is put back afterwards.
    """

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        problem = blur_problem(fill_missing(values), replace(model, curve=None), 1.0)
        return torch.lerp(problem.predict(problem.start), values, self._chances(values)), values

    def after(self, picture: Tensor, kept: Tensor, problem: Problem | None) -> Tensor:
        return torch.where(kept.isnan(), picture, kept).lerp_(picture, self._share(picture))

    def logit_bias(self, like: Tensor) -> Tensor:
        return super().logit_bias(like).add_(_VOUCHED_FOR)
