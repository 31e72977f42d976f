"""Overlays that were added to a blurred photo after the exposure, such as a date. Deblurring would make them ring."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from restoration.arrays.crops import CACHED_ROWS
from restoration.arrays.noise import quantiles
from restoration.arrays.soft_masks import grown
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step

_USUAL, _STANDS_OUT = 0.9, 7  # An overlay's Laplacian is this many times that quantile of the photo's Laplacian.
_FAINTEST = 0.2  # It is also at least this share of white.
_STROKE = 3  # Pixels within this distance of an overlay's edge belong to the overlay.
_LETTER = 12  # Within this many pixels of a sharp edge, half the threshold is enough, for letters of low contrast.
_FEWEST_PIXELS = 150  # An overlay has at least this many sharp pixels.
_NARROW, _RIM = 0.1, 0.15  # They lie in a band this narrow and this near the edge, as shares of the frame's side.


def _laplacian(image: Tensor) -> Tensor:
    """Return the Laplacian's largest magnitude over the channels, since an overlay may differ in colour alone."""
    laplacian = image.new_zeros(image.shape[1:])
    for top in range(1, image.shape[2] - 1, CACHED_ROWS):
        rows = image[:, :, top - 1 : top + CACHED_ROWS + 1]
        each = rows[..., 1:-1].diff(n=2, dim=2).add_(rows[:, :, 1:-1].diff(n=2, dim=3))
        laplacian[:, top : top + each.shape[2], 1:-1] = each.abs_().amax(0)
    return laplacian


@dataclass(frozen=True)
class Overlay(Step):
    """Treats the pixels near very sharp edges as missing, and puts them back afterwards."""

    bend: float  # The threshold on the Laplacian's magnitude. Stored jobs use this name.

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        laplacian = _laplacian(values)
        near = grown((laplacian > self.bend).to(values.dtype), _LETTER)
        is_covered = grown(near.mul_(laplacian > self.bend / 2), _STROKE) > 0
        return values.masked_fill(is_covered, math.nan), (values, is_covered)

    def after(self, picture: Tensor, kept: tuple[Tensor, Tensor], solution: Solution | None) -> Tensor:
        values, is_covered = kept
        return torch.where(is_covered & ~values.isnan(), values, picture)


def find_overlay(blurred: Tensor, white: float) -> Overlay | None:
    """Return the step for an overlay if the sharp edges lie in a narrow band near the frame's edge, or else None.

    Highlights are scattered over the frame instead, and a sharp subject lies further in.
    """
    laplacian = _laplacian(blurred)
    threshold = max(_STANDS_OUT * quantiles(laplacian, _USUAL)[0], _FAINTEST * white)
    sharp = (laplacian[0] > threshold).nonzero().float()
    if len(sharp) < _FEWEST_PIXELS:
        return None
    for axis, size in enumerate(blurred.shape[2:]):
        first, last = quantiles(sharp[:, axis] / size, 0.05, 0.95)
        if last - first < _NARROW and min(first, 1 - last) < _RIM:
            return Overlay(threshold)
    return None
