"""The curves between stored values and linear light. Both go on past 1, and are linear near and below 0."""

from typing import NamedTuple

import torch
from torch import Tensor


class Curve(NamedTuple):
    """light = ((v + lift) / (1 + lift))^power above the knee, and v / toe below it."""

    power: float
    lift: float
    knee: float
    toe: float

    def to_light(self, stored: Tensor) -> Tensor:
        base = stored.clamp(min=self.knee).add_(self.lift).div_(1 + self.lift)
        return _power_(base, self.power).add_((stored - self.knee).clamp_(max=0), alpha=1 / self.toe)

    def to_stored(self, light: Tensor) -> Tensor:
        knee = self.knee / self.toe
        curved = _power_(light.clamp(min=knee), 1 / self.power).mul_(1 + self.lift).sub_(self.lift)
        return curved.add_((light - knee).clamp_(max=0), alpha=self.toe)

    def slope(self, stored: Tensor, darkest: float) -> Tensor:
        """Of `to_light`; below `darkest`, as there."""
        base = stored.clamp(min=max(darkest, self.knee)).add_(self.lift).div_(1 + self.lift)
        return _power_(base, self.power - 1).mul_(self.power / (1 + self.lift))


def _power_(base: Tensor, exponent: float) -> Tensor:
    return torch.log(base, out=base).mul_(exponent).exp_()  # Three times as fast as torch's pow.


SRGB = Curve(power=2.4, lift=0.055, knee=0.04045, toe=12.92)
_POWER_KNEE = 0.02


def light_curve(gamma: str | float | None) -> Curve | None:
    """None where the blur acts on the values as they are stored."""
    if gamma is None or gamma == 1:
        return None
    return SRGB if isinstance(gamma, str) else Curve(gamma, 0.0, _POWER_KNEE, _POWER_KNEE ** (1 - gamma))
