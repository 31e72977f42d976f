"""Steps on a photo's frame: black bars round the picture, and a size that is larger than its blur leaves detail for."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing
from restoration.model.problem import Model, Problem
from restoration.steps.base import Step

_BLACK, _FEWEST_ROWS, _MOST_SHARE = 0.07, 4, 0.4  # Video's black is 16 of 255.
_RUN = 8  # Pixels along a bar are averaged, so that its noise does not hide it.
_LEAST_STEP = 0.04  # At a bar's edge, in the mean. A night sky fades instead.
_MIXED, _MOST_MIXED = 0.1, 2  # The share of that step by which such a row differs from the next; and their number.


@dataclass(frozen=True)
class Bars(Step):
    """What lies outside these rows and columns counts as missing, and is put back afterwards."""

    rows: Sequence[int]
    columns: Sequence[int]

    def _inside(self, image: Tensor) -> Tensor:
        return image[..., slice(*(max(end, 0) for end in self.rows)), slice(*(max(end, 0) for end in self.columns))]

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        bare = values.new_full(values.shape, math.nan)
        self._inside(bare).copy_(self._inside(values))
        return bare, values

    def after(self, picture: Tensor, kept: Tensor, problem: Problem | None) -> Tensor:
        whole = fill_missing(kept).clone()
        self._inside(whole).copy_(self._inside(picture))
        return whole

    def within(self, window: Sequence[slice]) -> "Bars":
        return Bars([end - window[1].start for end in self.rows], [end - window[2].start for end in self.columns])


def find_bars(image: Tensor) -> Bars | None:
    def depth(peaks: Tensor, means: Tensor) -> int:
        count = int((peaks < _BLACK).cumprod(0).sum())
        is_bar = (
            _FEWEST_ROWS <= count < _MOST_SHARE * len(peaks) and means[count : count + 3].max() - means[0] > _LEAST_STEP
        )
        if not is_bar:
            return 0
        # Scaling and compression leave a row or two that are neither bar nor picture.
        edge = means[count - 1 : count + _MOST_MIXED + 1]
        return count + int((edge.diff()[1:].abs() > _MIXED * (edge[-1] - edge[0])).cumprod(0).sum())

    inside = []
    for others, run in (((0, 1, 3), (1, _RUN)), ((0, 1, 2), (_RUN, 1))):
        peaks, means = functional.avg_pool2d(image, run, ceil_mode=True).amax(others), image.mean(others)
        inside.append((depth(peaks, means), len(peaks) - depth(peaks.flip(0), means.flip(0))))
    return None if inside == [(0, size) for size in image.shape[2:]] else Bars(*inside)


@dataclass(frozen=True)
class Reduced(Step):
    """The work is done at a size that is `factor` times smaller, and only its change is enlarged again."""

    factor: int

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        small = functional.avg_pool2d(values, self.factor, ceil_mode=True)
        return small, (values, small)

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], problem: Problem | None) -> Tensor:
        values, small = map(fill_missing, kept)
        change = functional.interpolate(picture - small, scale_factor=self.factor, mode="bicubic")
        return values + change[..., : values.shape[2], : values.shape[3]]
