"""Tells from a few frames how their blurs differ, which decides how they are merged.

It compares the energy of the frames' fine detail, tile by tile. Unlike the difference of two frames, that energy hardly
changes with parallax or with the noise that both have. Frames whose fine detail is all noise therefore count as alike,
however they are shaken. That suits them: their kernels could not be fitted, and the blur of their mean can.
"""

import math
import statistics
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import MAD_TO_SIGMA
from restoration.merging.burst import Burst
from restoration.merging.exposure import matched
from restoration.merging.filters import band, grey, median, reduction, resized
from restoration.merging.registration import rescaled, warped

_SIDE = 1800  # Pixels. Frames are compared at no more than about this size.
_TILES = 12  # The frames are compared on this many tiles along each axis.
_DETAIL = 0.8, 2.5  # The σ in pixels of the two Gaussians whose difference is compared.
_SHAKEN = 1.3  # Two frames differ in their blur if their detail's energy along some direction differs by this factor.
_MUCH_SHARPER = 2.0  # A ratio of the energies of a tile's detail.
_ISOTROPIC = 0.35  # A tile has detail in all directions if the weakest has this share of the strongest's energy.
_SAME_CONTENT = 0.7  # The least correlation of a tile's coarse structure in two frames. A moving object has less.
_FOCUS_SHARE = 0.1  # In a focus stack, at least this share of the tiles is much sharper in another frame.
_SHARPEST = 12, 3  # Of a long clip, only the sharpest frames matter. Out of so many of them, so many are compared.


class Blurs(Enum):
    """How the blur differs between the frames."""

    ALIKE = "alike"
    SHAKEN = "shaken"  # Each frame has a blur of its own.
    FOCUS = "focus"  # Each frame is sharp in another part.


class Comparison(NamedTuple):
    """What the frames' differences from the reference show."""

    blurs: Blurs
    noise: float  # The standard deviation of one frame's noise in grey. It holds only if the blurs are alike.


class _Pair(NamedTuple):
    """One frame compared with the reference. Each tensor has one value for each tile."""

    is_sharper: Tensor
    is_softer: Tensor
    contrast_ratio: float  # The factor, from 1 up, by which the energies differ along the direction where they do most.
    noise: float


def compare_frames(burst: Burst) -> Comparison:
    """Return how a few of the burst's frames differ from its reference."""
    factor = reduction(burst.image, _SIDE)
    reference, pairs = grey(burst.image, factor), {}
    sharpest = [index for index in burst.sharpest_first if index != burst.reference][: _SHARPEST[0]]
    tested = [index for index in burst.probes if index in sharpest]
    tested = tested if len(tested) >= _SHARPEST[1] else sharpest[:: max(len(sharpest) // _SHARPEST[1], 1)]
    for index, frame, homography in burst.located("comparing the frames", list({*burst.probes, *tested})):
        moved = warped(grey(frame, factor), rescaled(homography, 1 / factor))
        pairs[index] = _compared(matched(moved, reference, is_linear=False)[0], reference)
    # Averaging blocks of pixels has lowered the noise: by `factor` if it is white, and by less if it is correlated.
    noise = math.sqrt(factor) * min((pair.noise for pair in pairs.values()), default=0.0)
    # A frame that is sharper everywhere only shows that the reference is shaken.
    refocused = [pair.is_sharper for pair in pairs.values() if pair.is_softer.float().mean() >= _FOCUS_SHARE / 2]
    if refocused and torch.stack(refocused).any(0).float().mean() >= _FOCUS_SHARE:
        return Comparison(Blurs.FOCUS, noise)
    ratios = [pairs[index].contrast_ratio for index in tested if index in pairs] or [1.0]
    return Comparison(Blurs.SHAKEN if statistics.median_high(ratios) > _SHAKEN else Blurs.ALIKE, noise)


def _tile_means(planes: Tensor) -> Tensor:
    return functional.adaptive_avg_pool2d(planes[:, 0], _TILES).flatten(1)


def _energies(plane: Tensor) -> Tensor:
    """Return the (4, tiles) mean squared slopes of the fine detail: across, down, and along the two diagonals."""
    detail = band(plane, *_DETAIL)
    upper, lower = detail[:, :, :-1], detail[:, :, 1:]
    slopes = upper.diff(), upper - lower, upper[..., :-1] - lower[..., 1:], upper[..., 1:] - lower[..., :-1]
    return torch.cat([_tile_means(slope.square_()) / span for slope, span in zip(slopes, (1, 1, 2, 2), strict=True)])


def _compared(frame: Tensor, reference: Tensor) -> _Pair:
    """Return the comparison of two registered grey images."""
    noise = MAD_TO_SIGMA * median((frame - reference).abs_()) / math.sqrt(2)
    is_covered = _tile_means(frame.isnan().float())[0] < 0.25
    frame = torch.where(frame.isnan(), reference, frame)
    own, other = (band(resized(plane, (12 * _TILES,) * 2), 1.5, 6) for plane in (frame, reference))
    norms = (_tile_means(own.square()) * _tile_means(other.square())).sqrt()
    is_same = (_tile_means(own * other) > _SAME_CONTENT * norms)[0]
    own, other = _energies(frame), _energies(reference)
    strength = torch.maximum(own, other).sum(0) * is_covered
    is_detailed = strength >= strength.quantile(0.6)
    logs = (own / other)[:, is_detailed].log().nan_to_num(0.0, 0.0, 0.0).median(1).values
    sharper, softer = is_same & _is_in_better_focus(own, other), is_same & _is_in_better_focus(other, own)
    return _Pair(sharper, softer, logs.abs().max().exp().item(), noise)


def _is_in_better_focus(own: Tensor, other: Tensor) -> Tensor:
    """Return, for each tile, whether the first energies are much the greater along all directions.

    A tile whose edges all run one way cannot tell: a shake along them leaves it sharp too.
    """
    return (own > _MUCH_SHARPER * other).all(0) & (own.amin(0) > _ISOTROPIC * own.amax(0))
