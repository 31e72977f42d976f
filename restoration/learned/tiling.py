"""The prior on an image of any size, with only one tile's activations in memory."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.network import SIDE_MULTIPLE, Prior, Stage

_LONGEST_SIDE = 448
_HALO = 16  # The network reaches 31 pixels, but what lies beyond this moves no output by a visible amount.


def _spans(size: int) -> list[tuple[slice, slice, slice]]:
    """Along one axis: each tile's core, its window with the halo, and the core within the window."""
    step = SIDE_MULTIPLE * math.ceil(size / math.ceil(size / _LONGEST_SIDE) / SIDE_MULTIPLE)
    spans = []
    for start in range(0, size, step):
        stop, first = min(start + step, size), max(start - _HALO, 0)
        spans.append((slice(start, stop), slice(first, stop + _HALO), slice(start - first, stop - first)))
    return spans


def apply_prior(
    prior: Prior, x: Tensor, z: Tensor, stage: Stage, scale: float, out: Tensor, mirrored: tuple[int, ...] = ()
) -> None:
    """Images are (channels, 1, height, width), with the range `scale`. Unless they are RGB, each channel is grey.

    The network sees them flipped along the `mirrored` axes.
    """
    if len(x) == 3:
        x, z, out = (image.transpose(0, 1) for image in (x, z, out))
    for (rows, tall, own_rows), (columns, wide, own_columns) in itertools.product(*map(_spans, x.shape[2:])):
        tiles = [(image[..., tall, wide] / scale).float() for image in (x, z)]
        height, width = tiles[0].shape[2:]
        if height % SIDE_MULTIPLE or width % SIDE_MULTIPLE:
            padding = (0, -width % SIDE_MULTIPLE, 0, -height % SIDE_MULTIPLE)
            tiles = [functional.pad(tile, padding, mode="replicate") for tile in tiles]
        result = prior(*(tile.flip(mirrored) for tile in tiles), stage).flip(mirrored)
        torch.mul(result[..., own_rows, own_columns], scale, out=out[..., rows, columns])
