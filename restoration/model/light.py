"""Transfer functions between encoded values and linear light.

They extend past white, and are linear near and below 0.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from restoration.formats.colour import hdr

# Slopes are taken no lower than at this share of white. Below it, a transfer function is so flat that its slope would
# give the darkest pixels too much weight.
_DARKEST = 0.1


class Curve(Protocol):
    """A transfer function, applied to each value of a tensor."""

    def to_light(self, stored: Tensor) -> Tensor:
        """Return the linear values for encoded ones."""

    def to_stored(self, light: Tensor) -> Tensor:
        """Return the encoded values for linear ones."""

    def slope(self, stored: Tensor) -> Tensor:
        """Return the derivative of `to_light`, kept away from zero in the deepest shadows."""


class _Power(NamedTuple):
    """A power law with a linear toe, such as sRGB.

    In shares of `white`, an encoded v stands for ((v + lift) / (1 + lift))^power, or for v / toe below the knee.
    """

    power: float
    lift: float
    knee: float
    toe: float
    white: float = 1.0

    def _base(self, stored: Tensor, lowest: float) -> Tensor:
        white = self.white
        return stored.clamp(min=lowest * white).add_(self.lift * white).div_((1 + self.lift) * white)

    def to_light(self, stored: Tensor) -> Tensor:
        curved = _power_(self._base(stored, self.knee), self.power).mul_(self.white)
        return curved.add_((stored - self.knee * self.white).clamp_(max=0), alpha=1 / self.toe)

    def to_stored(self, light: Tensor) -> Tensor:
        white, knee = self.white, self.knee / self.toe * self.white
        curved = _power_(light.clamp(min=knee).div_(white), 1 / self.power)
        curved.mul_((1 + self.lift) * white).sub_(self.lift * white)
        return curved.add_((light - knee).clamp_(max=0), alpha=self.toe)

    def slope(self, stored: Tensor) -> Tensor:
        return _power_(self._base(stored, max(_DARKEST, self.knee)), self.power - 1).mul_(self.power / (1 + self.lift))


def _power_(base: Tensor, exponent: float) -> Tensor:
    return torch.log(base, out=base).mul_(exponent).exp_()  # This is three times as fast as torch's pow.


class _HighRange(NamedTuple):
    """An HDR transfer function, PQ or HLG. Diffuse white has the linear value 1, and highlights go far beyond."""

    transfer: hdr.Transfer

    def to_light(self, stored: Tensor) -> Tensor:
        return self.transfer.to_light(stored)

    def to_stored(self, light: Tensor) -> Tensor:
        return self.transfer.to_stored(light)

    def slope(self, stored: Tensor) -> Tensor:
        stored, step = stored.clamp(self.transfer.shadows, 1), 0.01
        return (self.to_light(stored + step) - self.to_light(stored - step)) / (2 * step)


SRGB = _Power(power=2.4, lift=0.055, knee=0.04045, toe=12.92)
_POWER_KNEE = 0.02


def light_curve(gamma: str | float | None, white: float = 1.0) -> Curve | None:
    """Return the transfer function for the option `gamma`, or None if the blur acts on the encoded values."""
    if gamma is None or gamma == 1:
        return None
    if isinstance(gamma, str):
        return SRGB if gamma == "srgb" else _HighRange(hdr.CURVES[gamma])
    return _Power(gamma, 0.0, _POWER_KNEE, _POWER_KNEE ** (1 - gamma), white)
