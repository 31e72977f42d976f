"""The networks on an image of any size, with only one tile's activations in memory."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.learned.judge import CELL, Judge, Verdict
from restoration.learned.network import SIDE_MULTIPLE, Prior, Stage

_LONGEST_SIDE = 448
_HALO = 16  # The network reaches 31 pixels, but what lies beyond this moves no output by a visible amount.
JUDGE_HALO = 64
FUSION_HALO = JUDGE_HALO


def _spans(size: int, halo: int = _HALO, multiple: int = SIDE_MULTIPLE) -> list[tuple[slice, slice, slice]]:
    """Along one axis: each tile's core, its window with the halo, and the core within the window."""
    step = multiple * math.ceil(size / math.ceil(size / (_LONGEST_SIDE + 4 * (halo - _HALO))) / multiple)
    spans = []
    for start in range(0, size, step):
        stop, first = min(start + step, size), max(start - halo, 0)
        spans.append((slice(start, stop), slice(first, stop + halo), slice(start - first, stop - first)))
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
        progress.listener().check()
        result = prior(*(tile.flip(mirrored) for tile in tiles), stage).flip(mirrored)
        torch.mul(result[..., own_rows, own_columns], scale, out=out[..., rows, columns])


def apply_judge(judge: Judge, photo: Tensor, attempt: Tensor, white: float) -> Verdict:
    """Images are (channels, 1, height, width), as are the verdict's. The trust and the gain have one channel."""
    is_rgb, (height, width) = len(photo) == 3, photo.shape[2:]
    mended, trust = torch.empty_like(photo), photo.new_empty(1, 1, height, width)
    gain = torch.empty_like(trust)
    spans = itertools.product(*(_spans(size, JUDGE_HALO, CELL) for size in (height, width)))
    for (rows, tall, own_rows), (columns, wide, own_columns) in spans:
        tiles = [(image[..., tall, wide] / white).float() for image in (photo, attempt)]
        padding = (0, -tiles[0].shape[3] % CELL, 0, -tiles[0].shape[2] % CELL)
        tiles = [functional.pad(tile.transpose(0, 1) if is_rgb else tile, padding, mode="replicate") for tile in tiles]
        with torch.autocast(photo.device.type, enabled=False):
            verdict = judge(*tiles)
        own = verdict.mended.transpose(0, 1) if is_rgb else verdict.mended
        mended[..., rows, columns] = white * own[..., own_rows, own_columns]
        trust[..., rows, columns] = verdict.trust.mean(0)[..., own_rows, own_columns]
        gain[..., rows, columns] = functional.interpolate(verdict.gain, scale_factor=CELL).mean(0)[
            ..., own_rows, own_columns
        ]
    return Verdict(mended, trust, gain)
