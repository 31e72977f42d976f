"""The smooth background behind stars and other point sources.

A star that is deblurred together with its sky digs a dark ring into it. So the sky is levelled and made the lower
bound, which forbids rings, and is put back afterwards.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import block_means, fill_missing
from restoration.arrays.soft_masks import feathered
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step


def background(image: Tensor, side: int) -> Tensor:
    """Return, for each plane, the smooth level that things narrower than about `side` pixels stand on."""
    from scipy import ndimage  # SciPy is slow to import.

    step = max(side // 5, 1)
    small = fill_missing(block_means(image, step, ceil_mode=True)).cpu().numpy()
    level = ndimage.median_filter(small, (1, 1, 7, 7), mode="reflect")
    # A star's wings lift the median round it, so what stands out is cut down and the median is taken again.
    excess = 2 * np.median(np.abs(small - level))
    level = ndimage.median_filter(np.minimum(small, level + excess), (1, 1, 5, 5), mode="reflect")
    smooth = image.new_tensor(ndimage.gaussian_filter(level, (0, 0, 1, 1), mode="reflect"))
    return functional.interpolate(smooth, scale_factor=step, mode="bilinear")[..., : image.shape[2], : image.shape[3]]


@dataclass(frozen=True)
class Sky(Step):
    """Levels the sky for a full deconvolution. Light that the solution leaves unexplained is put back with the sky."""

    level: float  # The sky is levelled to this value.
    side: int  # The sky is smooth over this many pixels.

    @property
    def floor(self) -> float:
        return self.level

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        unevenness = background(values, self.side) - self.level
        return values - unevenness, (values, unevenness)

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], solution: Solution | None) -> Tensor:
        assert solution is not None
        misfit = solution.misfit().to(picture.dtype)
        # The misfit round a star belongs to the star. Taken from the sky, it would dig a ring after all.
        light, reach = (picture - self.level).clamp_(min=0), self.side // 5
        nearby = _smoothed(light, reach)
        per_light = misfit / (nearby + _smoothed(misfit.abs(), reach)).clamp_(min=torch.finfo(misfit.dtype).tiny)
        picture.addcmul_(light, _smoothed(per_light, reach))
        # The rest is smoothed over about a star's width, so that it brings back no more noise than came.
        return picture.add_(kept[1]).add_(_smoothed(misfit - per_light * nearby, self.side // 10))


def _smoothed(image: Tensor, reach: int) -> Tensor:
    """Return the image blurred twice by a box of that radius."""
    return feathered(feathered(image, reach), reach)
