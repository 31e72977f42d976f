"""Point sources on a bright, smooth background.

Deblurred together with its sky, a star digs a dark ring into it. So the sky is levelled and made the lower bound, which
forbids rings. Afterwards it is put back, with whatever light the solution has left unexplained, so no flux is lost.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import block_means, fill_missing
from restoration.arrays.noise import quantiles
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step

BLOCK, DARKEST = 8, 0.05


def background(image: Tensor, side: int) -> Tensor:
    """In each plane, the smooth level that things narrower than about `side` pixels stand on."""
    from scipy import ndimage  # SciPy is slow to import.

    step = max(side // 5, 1)
    small = fill_missing(block_means(image, step, ceil_mode=True)).cpu().numpy()
    level = ndimage.median_filter(small, (1, 1, 7, 7), mode="reflect")
    # A star's wings lift the median round it, so what stands out is cut down and the median taken again.
    excess = 2 * np.median(np.abs(small - level))
    level = ndimage.median_filter(np.minimum(small, level + excess), (1, 1, 5, 5), mode="reflect")
    smooth = image.new_tensor(ndimage.gaussian_filter(level, (0, 0, 1, 1), mode="reflect"))
    return functional.interpolate(smooth, scale_factor=step, mode="bilinear")[..., : image.shape[2], : image.shape[3]]


def block_levels(stack: Tensor, *shares: float) -> list[float]:
    """Quantiles of the means of blocks, which have little noise."""
    depth, height, width = (min(size, BLOCK) for size in stack.shape[1:])
    planes = block_means(stack, (height, width), least_known=0.5).unfold(1, depth, depth)
    return quantiles(planes.nanmean(-1), *shares)


@dataclass(frozen=True)
class Backdrop(Step):
    """An even glow, which is only made the lower bound. Else the solver trades it for light from beyond a stack."""

    level: float

    @property
    def floor(self) -> float:
        return self.level

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        """A later frame of a time-lapse may be darker than the one that gave the level, and is lifted to it."""
        lift = values.new_tensor(max(self.level - block_levels(values, DARKEST)[0], 0))
        return values + lift, lift

    def after(self, picture: Tensor, lift: Tensor, solution: Solution | None) -> Tensor:
        return picture.sub_(lift)


@dataclass(frozen=True)
class Sky(Backdrop):
    side: int

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        unevenness = background(values, self.side) - self.level
        return values - unevenness, unevenness

    def after(self, picture: Tensor, unevenness: Tensor, solution: Solution | None) -> Tensor:
        assert solution is not None
        misfit = solution.misfit().to(picture.dtype)
        # What is misfitted round a star belongs to the star. Taken from the sky, it would dig a ring after all.
        light, reach = (picture - self.level).clamp_(min=0), self.side // 5
        near_light = _smoothed(light, reach)
        per_light = misfit / (near_light + _smoothed(misfit.abs(), reach)).clamp_(min=torch.finfo(misfit.dtype).tiny)
        picture.addcmul_(light, _smoothed(per_light, reach))
        # Smoothed over about a star's width, the rest brings back no more noise than came.
        return picture.add_(unevenness).add_(_smoothed(misfit - per_light * near_light, self.side // 10))


def _smoothed(image: Tensor, reach: int) -> Tensor:
    """By two boxes."""
    for _ in range(2):
        image = functional.avg_pool2d(image, 2 * reach + 1, 1, reach, count_include_pad=False)
    return image
