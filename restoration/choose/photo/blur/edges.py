"""What a picture's steepest edges say of its blur, as the learned gauge reads them."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.gauge import KINDS, PATCH, Gauge, steepness
from restoration.learned.weights import trained

_MOST_PATCHES, _STRIDE = 24, PATCH // 2
_STEEPEST_SHARE = 0.35  # The gauge was trained on the steepest three patches of eight.


class Reading(NamedTuple):
    """By kind of blur: how likely it is, and its RMS radius in pixels if it is of that kind."""

    chance: dict[str, float]
    radius: dict[str, float]


def read_edges(plane: Tensor, usable: Tensor, shrink: int = 1) -> Reading:
    """A clipped lamp has a hard edge however blurred it is, so patches that are not wholly usable come last."""
    both = functional.avg_pool2d(torch.stack([plane, usable]).float(), shrink)
    short = [max(PATCH - size, 0) for size in both.shape[1:]]
    both = functional.pad(both, (0, short[1], 0, short[0]), mode="replicate")
    patches, usable = both.unfold(1, PATCH, _STRIDE).unfold(2, PATCH, _STRIDE).flatten(1, 2)
    scores = steepness(patches) * torch.where(usable.amin((1, 2)) < 1, 1e-3, 1.0)
    count = min(max(round(_STEEPEST_SHARE * len(patches)), 1), _MOST_PATCHES)
    with torch.autocast(plane.device.type, enabled=False):
        logits, log_radii = trained(Gauge, plane.device)(patches[scores.topk(count).indices][None])
    chances, radii = logits[0].softmax(0).tolist(), (shrink * log_radii[0].exp()).tolist()
    return Reading(dict(zip(KINDS, chances, strict=True)), dict(zip(KINDS, radii, strict=True)))
