"""Steps for the sharp parts of a photo whose other parts are blurred."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.model.problem import Model, Solution, blur_problem
from restoration.steps.base import Step

_LEAST_SHARE = 1e-4  # This keeps the logarithm finite where a pixel must not change.
_CONFIRMED_BIAS = 1.0  # The logit bias for a moving subject, which two other networks have already confirmed.


@dataclass(frozen=True)
class Spared(Step):
    """Biases the fusion network against changing the sharp parts.

    The network can mistake a pattern that was made harsher for one that was made sharp.
    """

    blurred: Sequence[Sequence[float]]  # The probability that each cell of a grid is blurred.
    cell: float  # The side of a cell, in pixels.
    corner: Sequence[float] = (0, 0)  # Where the image's first pixel lies on that grid, in pixels.

    def _probabilities(self, like: Tensor) -> Tensor:
        """Return the probability that each pixel is blurred, interpolated from the cells."""
        probabilities = like.new_tensor(self.blurred)
        for axis, (start, size) in enumerate(zip(self.corner, like.shape[2:], strict=True)):
            last = probabilities.shape[axis] - 1
            places = ((torch.arange(size, device=like.device) + start + 0.5) / self.cell - 0.5).clamp_(0, last)
            before, after = (probabilities.index_select(axis, index.long()) for index in (places, places.ceil()))
            probabilities = before.lerp_(after, places.frac().to(like).unsqueeze(1 - axis))
        return probabilities[None, None]

    def _share(self, like: Tensor) -> Tensor:
        """Return how much each pixel may change, from 0 to 1. A blurred subject's smeared outline is included."""
        return self._probabilities(like).mul_(2).clamp_(max=1)

    def logit_bias(self, like: Tensor) -> Tensor:
        return self._share(like).clamp_(min=_LEAST_SHARE).log_()

    def within(self, window: Sequence[slice]) -> Self:
        return replace(self, corner=[start + part.start for start, part in zip(self.corner, window[1:], strict=True)])

    def reduced(self, shrink: int) -> Self:
        return replace(self, cell=self.cell / shrink, corner=[start / shrink for start in self.corner])


@dataclass(frozen=True)
class Still(Spared):
    """Handles the sharp background behind a moving subject, which would ring into the subject if it were deblurred.

    The background is first blurred like the subject, so that one model holds everywhere, and is put back afterwards.
    """

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        problem = blur_problem(fill_missing(values), replace(model, curve=None), 1.0)
        return torch.lerp(problem.predict(problem.start), values, self._probabilities(values)), values

    def after(self, picture: Tensor, kept: Tensor, solution: Solution | None) -> Tensor:
        return torch.where(kept.isnan(), picture, kept).lerp_(picture, self._share(picture))

    def logit_bias(self, like: Tensor) -> Tensor:
        return super().logit_bias(like).add_(_CONFIRMED_BIAS)
