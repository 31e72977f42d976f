"""Giving the result a chosen resolution, by blurring the solution with a narrow Gaussian."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from restoration.model.problem import Solution
from restoration.steps.base import Step

FWHM_PER_SIGMA = 2 * math.sqrt(2 * math.log(2))


def gaussian_blur(image: Tensor, fwhm: float) -> Tensor:
    """Return a (channels, depth, height, width) image blurred laterally by a Gaussian of that FWHM in pixels."""
    if not fwhm:
        return image
    sigma = fwhm / FWHM_PER_SIGMA
    reach = math.ceil(4 * sigma)
    taps = torch.arange(-reach, reach + 1, dtype=image.dtype, device=image.device).div_(sigma).square_().div_(-2).exp_()
    taps /= taps.sum()
    planes = functional.pad(image.flatten(0, 1)[:, None], (reach,) * 4, mode="replicate")
    for kernel in (taps.view(1, 1, -1, 1), taps.view(1, 1, 1, -1)):
        planes = functional.conv2d(planes, kernel)
    return planes.view(image.shape)


@dataclass(frozen=True)
class Resolution(Step):
    """Blurs the solution laterally, so that a point has a FWHM of `fwhm` pixels instead of filling a single one."""

    fwhm: float

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return gaussian_blur(picture, self.fwhm)
