"""Tells from a few frames how their blurs differ, which decides how they are merged."""

from enum import Enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.merging.burst import Burst
from restoration.merging.exposure import matched
from restoration.merging.filters import band, grey, reduction, resized
from restoration.merging.registration import rescaled, residual_flow, warped

_SIDE = 1800  # Pixels. Frames are compared at no more than about this size.
_TILES = 12  # The frames are compared on this many tiles along each axis.
_DETAIL = 0.8, 2.5  # The σ in pixels of the two Gaussians whose difference is compared.
_SHAKEN = 0.1  # Frames differ in their blur if their detail differs by this share of its energy, beyond the noise.
_MUCH_SHARPER = 2.0  # A ratio of the energies of a tile's detail.
_SAME_CONTENT = 0.7  # The least correlation of a tile's coarse structure in two frames. A moving object has less.
_FOCUS_SHARE = 0.1  # In a focus stack, at least this share of the tiles is much sharper in another frame.


class Blurs(Enum):
    """How the blur differs between the frames."""

    ALIKE = "alike"
    SHAKEN = "shaken"  # Each frame has a blur of its own.
    FOCUS = "focus"  # Each frame is sharp in another part.


class _Tiles(NamedTuple):
    """One frame compared with the reference. Each tensor has one value for each tile."""

    is_sharper: Tensor
    is_softer: Tensor
    misfit: float  # The squared difference of the detail over its energy: the median over the most detailed tiles.


def compare_blurs(burst: Burst) -> Blurs:
    """Return how the blurs of the burst's probes differ from that of its reference."""
    factor = reduction(burst.image, _SIDE)
    reference, compared = grey(burst.image, factor), []
    for _, frame, homography in burst.located("comparing the frames", burst.probes):
        frame, homography = grey(frame, factor), rescaled(homography, 1 / factor)
        compared.append(_compared(frame, homography, reference))
    if not compared:
        return Blurs.ALIKE
    # A frame that is sharper everywhere only shows that the reference is shaken.
    refocused = [tiles.is_sharper for tiles in compared if tiles.is_softer.float().mean() >= _FOCUS_SHARE / 2]
    if refocused and torch.stack(refocused).any(0).float().mean() >= _FOCUS_SHARE:
        return Blurs.FOCUS
    misfits = sorted(tiles.misfit for tiles in compared)
    return Blurs.SHAKEN if misfits[len(misfits) // 2] > _SHAKEN else Blurs.ALIKE


def _means(plane: Tensor) -> Tensor:
    return functional.adaptive_avg_pool2d(plane, _TILES).flatten()


def _compared(frame: Tensor, homography: np.ndarray, reference: Tensor) -> _Tiles:
    def aligned(flow: Tensor | None) -> Tensor:
        moved = matched(warped(frame, homography, flow), reference, is_linear=False)[0]
        return torch.where(moved.isnan(), reference, moved)

    moved = aligned(None)
    own, other = band(moved, *_DETAIL), band(reference, *_DETAIL)
    energy, reference_energy = _means(own.square()), _means(other.square())
    coarse, reference_coarse = (band(resized(plane, (12 * _TILES,) * 2), 1.5, 6) for plane in (moved, reference))
    norms = (_means(coarse.square()) * _means(reference_coarse.square())).sqrt()
    is_same = _means(coarse * reference_coarse) > _SAME_CONTENT * norms
    # Parallax and turbulence must not pass for a difference in blur.
    difference = _means((band(aligned(residual_flow(moved, reference)), *_DETAIL) - other).square_())
    is_covered = difference > 0
    noise = difference[is_covered].quantile(0.15) if is_covered.any() else 0.0
    strongest = torch.maximum(energy, reference_energy)
    misfits = (difference - noise) / strongest
    detailed = strongest >= strongest.quantile(0.7)
    return _Tiles(
        is_same & (energy > _MUCH_SHARPER * reference_energy),
        is_same & (reference_energy > _MUCH_SHARPER * energy),
        misfits[detailed].nan_to_num(0.0).median().item(),
    )
