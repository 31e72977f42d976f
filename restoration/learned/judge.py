"""A small U-net that looks at a photo and at one attempt to restore it, and says where the attempt is to be trusted.

It also mends the attempt's small faults, such as faint rings and coloured specks.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.kernels.interface import Activation
from restoration.learned.layers import Convolution, Residual, unfolded

CELL = 8  # Three halvings. Sides must be multiples of it.

_FINE, _MIDDLE, _COARSE = 24, 48, 64
_USUAL_CHANGE, _USUAL_MENDING = 0.05, 0.03
_STATISTICS, _FAINTEST = 26, 1e-3
_TAMED = Activation(taming=0.25)  # Strong edges must not drown faint rings.


class Verdict(NamedTuple):
    """Each is (batch, channels, height, width)."""

    mended: Tensor
    trust: Tensor  # A logit for each pixel, against 0 for the photo as it is.
    gain: Tensor  # For each cell: the decibels by which the attempt is expected to beat the photo.


def local_mean(cells: Tensor, side: int) -> Tensor:
    return functional.avg_pool2d(cells, side, 1, side // 2, count_include_pad=False)


@torch.no_grad()
def _statistics(photo: Tensor, attempt: Tensor) -> Tensor:
    """For each cell, the logarithms of the mean size and square of slopes and bends, near by and further round.

    A sharp picture has few, steep slopes, and rings add many faint ones. In logarithms that shows at any contrast.
    """
    greys = torch.cat([photo.mean(1, keepdim=True), attempt.mean(1, keepdim=True)], 1)
    padded = functional.pad(greys, (1, 1, 1, 1), mode="replicate")
    down, across = padded[..., 2:, 1:-1] - greys, padded[..., 1:-1, 2:] - greys
    bends = down + across + padded[..., :-2, 1:-1] + padded[..., 1:-1, :-2] - 2 * greys
    squares = torch.cat([down.square() + across.square(), bends.square(), greys.diff(dim=1).square()], 1)
    means = functional.avg_pool2d(torch.cat([squares.sqrt(), squares], 1), CELL)
    peaks = functional.max_pool2d(squares.unflatten(2, (-1, CELL)).amax(3), (1, CELL))
    near, wide = (local_mean(means, side) for side in (3, 7))
    sizes = [part for mean in (near, wide) for part in (mean[:, :5], mean[:, 5:].sqrt())]
    logs = (torch.stack([*sizes, functional.max_pool2d(peaks, 3, 1, 1).sqrt()], 1) + _FAINTEST).log()
    level = logs[:, 1:2, :1]
    return torch.cat([2 * (logs - level).flatten(1, 2), level[:, 0] + 3.5], 1)


class Judge(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.head = Convolution(9, _FINE, 4, 2)
        self.encode, self.decode = Residual(_FINE), Residual(_FINE)
        self.down, self.up = Convolution(_FINE, _MIDDLE, 2, 2), Convolution(_MIDDLE, 4 * _FINE, 1, gain=0.5)
        self.descend, self.ascend = Residual(_MIDDLE), Residual(_MIDDLE)
        self.deeper, self.back = Convolution(_MIDDLE, _COARSE, 2, 2), Convolution(_COARSE, 4 * _MIDDLE, 1, gain=0.5)
        self.middle = nn.Sequential(*(Residual(_COARSE, dilation) for dilation in (1, 2, 1, 2, 1)))
        self.counts = nn.Sequential(
            Convolution(_STATISTICS, _COARSE, 1), nn.ReLU(), Convolution(_COARSE, _COARSE, 1, gain=0.3)
        )
        self.overall = nn.Sequential(Convolution(_COARSE, 32, 1), nn.ReLU(), Convolution(32, 2, 1, gain=0.1))
        self.tail = Convolution(_FINE, 16, gain=0.05)

    def forward(self, photo: Tensor, attempt: Tensor) -> Verdict:
        """Both are grey or RGB, on [0, 1]."""
        y, x = (image.contiguous().expand(-1, 3, -1, -1) for image in (photo, attempt))
        smooth = functional.interpolate(functional.avg_pool2d(y, CELL), scale_factor=CELL, mode="bilinear")
        inputs = torch.cat([(x - y) / _USUAL_CHANGE, (y - smooth) / _USUAL_CHANGE, 2 * y - 1], 1)
        fine = self.encode(self.head(inputs, activation=_TAMED))
        middle = self.descend(self.down(fine))
        coarse = self.middle(self.deeper(middle) + self.counts(_statistics(y, x)))
        middle = self.ascend(functional.pixel_shuffle(self.back(coarse), 2) + middle)
        fine = self.decode(functional.pixel_shuffle(self.up(middle), 2) + fine)
        mending, trust = self.tail(fine).split([12, 4], 1)
        mending = unfolded(mending) * _USUAL_MENDING
        # A wrong PSF shows best from afar.
        broad, gain = self.overall(local_mean(coarse, 5)).split(1, 1)
        trust = functional.interpolate(trust.mean(1, keepdim=True), scale_factor=2, mode="bilinear")
        trust = trust + functional.interpolate(2 * broad, scale_factor=CELL, mode="bilinear")
        return Verdict(attempt + (mending if photo.shape[1] == 3 else mending.mean(1, keepdim=True)), trust, 4 * gain)


def shares_of(trusts: Sequence[Tensor]) -> Tensor:
    """Each attempt's share of each pixel, along a new first axis. The rest is the photo's own."""
    return torch.stack([torch.zeros_like(trusts[0]), *trusts]).softmax(0)[1:]


def blend(photo: Tensor, verdicts: Sequence[Verdict]) -> Tensor:
    shares = shares_of([verdict.trust for verdict in verdicts])
    changes = torch.stack([verdict.mended - photo for verdict in verdicts])
    return photo + (shares * changes).sum(0)
