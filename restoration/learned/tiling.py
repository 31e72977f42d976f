"""Runs the networks on an image of any size, with only one tile's activations in memory at a time."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.learned.fusion_network import CELL, Assessment, FusionNetwork
from restoration.learned.network import SIDE_MULTIPLE, Prior, Stage

_LONGEST_SIDE = 448
_HALO = 16  # The network reaches 31 pixels, but what lies beyond this moves no output by a visible amount.
FUSION_HALO = 64  # Pixels of context around a tile for the fusion network.


def tile_spans(size: int, halo: int = _HALO, multiple: int = SIDE_MULTIPLE) -> list[tuple[slice, slice, slice]]:
    """Return each tile along one axis: its core, its window with the halo, and the core's place in that window."""
    step = multiple * math.ceil(size / math.ceil(size / (_LONGEST_SIDE + 4 * (halo - _HALO))) / multiple)
    spans = []
    for start in range(0, size, step):
        stop, first = min(start + step, size), max(start - halo, 0)
        spans.append((slice(start, stop), slice(first, stop + halo), slice(start - first, stop - first)))
    return spans


def apply_prior(
    prior: Prior, x: Tensor, z: Tensor, stage: Stage, scale: float, out: Tensor, mirrored: tuple[int, ...] = ()
) -> None:
    """Run one stage of the learned prior tile by tile, and write the result to `out`.

    Images are (channels, 1, height, width), and `scale` is the range of their values. Unless there are three channels,
    each is treated as a grey image. The network sees the tiles flipped along the `mirrored` axes.
    """
    if len(x) == 3:
        x, z, out = (image.transpose(0, 1) for image in (x, z, out))
    for (rows, tall, own_rows), (columns, wide, own_columns) in itertools.product(*map(tile_spans, x.shape[2:])):
        tiles = [(image[..., tall, wide] / scale).float() for image in (x, z)]
        height, width = tiles[0].shape[2:]
        if height % SIDE_MULTIPLE or width % SIDE_MULTIPLE:
            padding = (0, -width % SIDE_MULTIPLE, 0, -height % SIDE_MULTIPLE)
            tiles = [functional.pad(tile, padding, mode="replicate") for tile in tiles]
        progress.listener().check()
        result = prior(*(tile.flip(mirrored) for tile in tiles), stage).flip(mirrored)
        torch.mul(result[..., own_rows, own_columns], scale, out=out[..., rows, columns])


def apply_fusion_network(network: FusionNetwork, photo: Tensor, restored: Tensor, white: float) -> Assessment:
    """Assess a restoration tile by tile.

    The images are (channels, 1, height, width) on [0, white]. The logit and the gain are (1, 1, height, width).
    """
    is_rgb, (height, width) = len(photo) == 3, photo.shape[2:]
    corrected, logit = torch.empty_like(photo), photo.new_empty(1, 1, height, width)
    gain = torch.empty_like(logit)
    spans = itertools.product(*(tile_spans(size, FUSION_HALO, CELL) for size in (height, width)))
    for (rows, tall, own_rows), (columns, wide, own_columns) in spans:
        tiles = [(image[..., tall, wide] / white).float() for image in (photo, restored)]
        padding = (0, -tiles[0].shape[3] % CELL, 0, -tiles[0].shape[2] % CELL)
        tiles = [functional.pad(tile.transpose(0, 1) if is_rgb else tile, padding, mode="replicate") for tile in tiles]
        with torch.autocast(photo.device.type, enabled=False):
            assessment = network(*tiles)
        own = assessment.corrected.transpose(0, 1) if is_rgb else assessment.corrected
        corrected[..., rows, columns] = white * own[..., own_rows, own_columns]
        logit[..., rows, columns] = assessment.logit.mean(0)[..., own_rows, own_columns]
        gain[..., rows, columns] = functional.interpolate(assessment.gain, scale_factor=CELL).mean(0)[
            ..., own_rows, own_columns
        ]
    return Assessment(corrected, logit, gain)
