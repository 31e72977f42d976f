"""From the values that a camera stores to the light that the blur acted on, and back."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from restoration.model.light import Curve, light_curve
from restoration.model.problem import Model, Problem
from restoration.steps.base import Step


@dataclass(frozen=True)
class Clipped(Step):
    """Pixels from `white` up say only that the light was bright, so they count as missing."""

    white: float

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return values.masked_fill(values >= self.white, math.nan) if (values < self.white).any() else values, None


@dataclass(frozen=True)
class Offset(Step):
    """The camera's dark level."""

    level: float

    def converted(self, values: Tensor) -> Tensor:
        return values - self.level

    def after(self, picture: Tensor, kept: Any, problem: Problem | None) -> Tensor:
        return picture.add_(self.level)


@dataclass(frozen=True)
class LinearLight(Step):
    gamma: str | float

    def converted(self, values: Tensor) -> Tensor:
        return _curve(self.gamma).to_light(values)

    def after(self, picture: Tensor, kept: Any, problem: Problem | None) -> Tensor:
        return _curve(self.gamma).to_stored(picture)


@dataclass(frozen=True)
class RootOfCounts(Step):
    """Under the root, photon noise is as strong everywhere. `white` stays where it is."""

    white: float

    def converted(self, values: Tensor) -> Tensor:
        return self.curve.to_stored(values.clamp(min=0))

    def after(self, picture: Tensor, kept: Any, problem: Problem | None) -> Tensor:
        return self.curve.to_light(picture)

    @property
    def curve(self) -> Curve:
        return _curve(2.0, self.white)


@dataclass(frozen=True)
class Counts(Step):
    """Read noise leaves some counts below zero, which the poisson loss cannot take."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return values.clamp(min=0), None


def _curve(gamma: str | float, white: float = 1.0) -> Curve:
    curve = light_curve(gamma, white)
    assert curve is not None
    return curve
