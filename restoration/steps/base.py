"""What a step is, and how a list of them runs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from restoration.model.problem import Model, Problem


@dataclass(frozen=True)
class Step:
    """Its fields are plain numbers, so that a job's record can store them."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Any]:
        """The changed values, and whatever `after` needs to know of the old ones, which must stay as they are."""
        return self.converted(values), None

    def after(self, picture: Tensor, kept: Any, problem: Problem | None) -> Tensor:
        """It may work in place. `problem` is None where the picture is a blend of several solutions."""
        return picture

    @property
    def floor(self) -> float:
        """A level, as stored, below which the step has left no light."""
        return -math.inf

    def within(self, window: Sequence[slice]) -> "Step":
        """For that (depth, height, width) part of the image."""
        return self

    def reduced(self, shrink: int) -> "Step":
        """For the image at a size that is `shrink` times smaller."""
        return self

    def logit_bias(self, like: Tensor) -> Tensor | None:
        """For each pixel, what is to be added to the judge's logit for the result."""
        return None

    def leaning(self, like: Tensor) -> Tensor | None:
        """Return `logit_bias`, under its former name. It goes once nothing calls it."""
        return self.logit_bias(like)

    def converted(self, values: Tensor) -> Tensor:
        """For a step that changes the scale of all values alike, and so of the bounds too."""
        return values


class AppliedSteps:
    """One image on its way through the steps, and back."""

    def __init__(self, steps: Sequence[Step], observed: Tensor, model: Model) -> None:
        self.values, self._taken = observed, []
        for step in steps:
            self.values, kept = step.before(self.values, model)
            self._taken.append((step, kept))

    def back(self, picture: Tensor, problem: Problem | None) -> Tensor:
        for step, kept in reversed(self._taken):
            picture = step.after(picture, kept, problem)
        return picture


# Former names. They go once nothing imports them.
Passage = AppliedSteps
