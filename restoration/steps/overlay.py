"""What was put on a blurred photo after the exposure, such as a date or a caption. Deblurred, it would ring."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import quantiles
from restoration.arrays.regions import grown
from restoration.model.problem import Model, Problem
from restoration.steps.base import Step

_USUAL, _STANDS_OUT, _FAINTEST = 0.9, 7, 0.2  # A quantile of the bends; a multiple of it; and a share of white.
_STROKE = 3  # Pixels from an edge that still belong to it.
_FEWEST_PIXELS, _NARROW = 150, 0.1  # The second is a share of the frame's side.


def _bends(image: Tensor) -> Tensor:
    """The size of the brightness's Laplacian."""
    grey = image.mean(0)
    bends = grey[:, :, 1:-1].diff(n=2, dim=1).add_(grey[:, 1:-1].diff(n=2, dim=2))
    return functional.pad(bends.abs_(), (1, 1, 1, 1))


@dataclass(frozen=True)
class Overlay(Step):
    """Pixels near a bend that is so sharp count as missing, and are put back afterwards."""

    bend: float

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        is_covered = grown((_bends(values) > self.bend).to(values.dtype), _STROKE) > 0
        return values.masked_fill(is_covered, math.nan), (values, is_covered)

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], problem: Problem | None) -> Tensor:
        values, is_covered = kept
        return torch.where(is_covered & ~values.isnan(), values, picture)


def find_overlay(blurred: Tensor, white: float) -> Overlay | None:
    """If its sharp bends lie in a narrow band, as a line of text does. Lamps and glints are scattered."""
    bends = _bends(blurred)
    bend = max(_STANDS_OUT * quantiles(bends, _USUAL)[0], _FAINTEST * white)
    sharp = (bends[0] > bend).nonzero().float()
    if len(sharp) < _FEWEST_PIXELS:
        return None
    spreads = (quantiles(sharp[:, axis], 0.05, 0.95) for axis in (0, 1))
    is_band = any(last - first < _NARROW * size for (first, last), size in zip(spreads, blurred.shape[2:], strict=True))
    return Overlay(bend) if is_band else None
