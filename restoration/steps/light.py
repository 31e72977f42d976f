"""Steps that convert a camera's encoded values to the linear values that the blur acted on, and back."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from restoration.model.light import Curve, light_curve
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step


@dataclass(frozen=True)
class Clipped(Step):
    """Treats pixels from `white` up as missing, since they say only that the scene was bright."""

    white: float

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return values.masked_fill(values >= self.white, math.nan) if (values < self.white).any() else values, None


@dataclass(frozen=True)
class Offset(Step):
    """Subtracts the camera's dark level for the solve, and adds it back afterwards."""

    level: float

    def converted(self, values: Tensor) -> Tensor:
        return values - self.level

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return picture.add_(self.level)


@dataclass(frozen=True)
class LinearLight(Step):
    """Undoes the transfer function `gamma` for the solve, and applies it again afterwards."""

    gamma: str | float

    def converted(self, values: Tensor) -> Tensor:
        return _curve(self.gamma).to_light(values)

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return _curve(self.gamma).to_stored(picture)


@dataclass(frozen=True)
class RootOfCounts(Step):
    """Takes the square root, which makes photon noise equally strong everywhere. The value `white` is unchanged."""

    white: float

    def converted(self, values: Tensor) -> Tensor:
        return self.curve.to_stored(values.clamp(min=0))

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return self.curve.to_light(picture)

    @property
    def curve(self) -> Curve:
        return _curve(2.0, self.white)


@dataclass(frozen=True)
class Counts(Step):
    """Raises negative values to zero. Read noise leaves some, and the Poisson loss cannot take them."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return values.clamp(min=0), None


def _curve(gamma: str | float, white: float = 1.0) -> Curve:
    curve = light_curve(gamma, white)
    assert curve is not None
    return curve
