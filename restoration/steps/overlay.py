"""What was put on a blurred photo after the exposure, such as a date or a caption. Deblurred, it would ring."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from restoration.arrays.crops import CACHED_ROWS
from restoration.arrays.noise import quantiles
from restoration.arrays.soft_masks import grown
from restoration.model.problem import Model, Problem
from restoration.steps.base import Step

_USUAL, _STANDS_OUT, _FAINTEST = 0.9, 7, 0.2  # A quantile of the bends; a multiple of it; and a share of white.
_STROKE = 3  # Pixels from an edge that still belong to it.
_LETTER = 12  # So near to a sharp bend, one of half its size counts too: the ground there is more like the ink.
_FEWEST_PIXELS, _NARROW, _RIM = 150, 0.1, 0.15  # The last two are shares of the frame's side.


def _bends(image: Tensor) -> Tensor:
    """The largest of the channels' Laplacians, since a stamp may differ from its ground in colour alone."""
    bends = image.new_zeros(image.shape[1:])
    for top in range(1, image.shape[2] - 1, CACHED_ROWS):
        rows = image[:, :, top - 1 : top + CACHED_ROWS + 1]
        each = rows[..., 1:-1].diff(n=2, dim=2).add_(rows[:, :, 1:-1].diff(n=2, dim=3))
        bends[:, top : top + each.shape[2], 1:-1] = each.abs_().amax(0)
    return bends


@dataclass(frozen=True)
class Overlay(Step):
    """Pixels near a bend that is so sharp count as missing, and are put back afterwards."""

    bend: float

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        bends = _bends(values)
        near = grown((bends > self.bend).to(values.dtype), _LETTER)
        is_covered = grown(near.mul_(bends > self.bend / 2), _STROKE) > 0
        return values.masked_fill(is_covered, math.nan), (values, is_covered)

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], problem: Problem | None) -> Tensor:
        values, is_covered = kept
        return torch.where(is_covered & ~values.isnan(), values, picture)


def find_overlay(blurred: Tensor, white: float) -> Overlay | None:
    """If its sharp bends lie in a narrow band near the rim. Lamps are scattered, and a subject is further in."""
    bends = _bends(blurred)
    bend = max(_STANDS_OUT * quantiles(bends, _USUAL)[0], _FAINTEST * white)
    sharp = (bends[0] > bend).nonzero().float()
    if len(sharp) < _FEWEST_PIXELS:
        return None
    for axis, size in enumerate(blurred.shape[2:]):
        first, last = quantiles(sharp[:, axis] / size, 0.05, 0.95)
        if last - first < _NARROW and min(first, 1 - last) < _RIM:
            return Overlay(bend)
    return None
