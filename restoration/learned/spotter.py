"""A small network that says, cell by cell, whether a picture is sharp, moved or out of focus, and roughly how much.

The reader names a blur exactly, but needs a wide window for it. This sees a small subject, and a shake of any shape.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.kernels.interface import Activation
from restoration.learned.layers import Convolution, Residual

CELL = 8  # Three halvings. Sides must be multiples of it.
LENGTHS = np.geomspace(2, 32, 7)  # Of a blur, as `Psf.length` gives it. The first stands for none.
# The answers, in order: no blur, and then each of the other lengths for a motion and for a lens.
SHARP, MOVED, ROUND = 0, slice(1, len(LENGTHS)), slice(len(LENGTHS), 2 * len(LENGTHS) - 1)
ANSWERS = ROUND.stop

_FINE, _MIDDLE, _COARSE = 24, 32, 64
_FILTERS, _FILTER_SIDE, _SHRINKS = 16, 6, (1, 2, 4)
_FAINTEST = 1e-3
_TAMED = Activation(taming=0.25)  # Strong edges must not drown faint ones.


def _around(image: Tensor) -> Tensor:
    """The mean near each pixel."""
    return functional.interpolate(functional.avg_pool2d(image, CELL), scale_factor=CELL, mode="bilinear")


class Spotter(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.randn(len(_SHRINKS), _FILTERS, 1, _FILTER_SIDE, _FILTER_SIDE) / _FILTER_SIDE)
        self.counts = nn.Sequential(
            Convolution(len(_SHRINKS) * _FILTERS + 1, _COARSE, 1), nn.ReLU(), Convolution(_COARSE, _COARSE, 1)
        )
        self.head, self.down = Convolution(2, _FINE, 4, 2), Convolution(_FINE, _MIDDLE, 2, 2)
        self.descend, self.deeper = Residual(_MIDDLE), Convolution(_MIDDLE, _COARSE, 2, 2)
        self.middle = nn.Sequential(*(Residual(_COARSE, dilation) for dilation in (1, 2, 3)))
        self.tail = Convolution(_COARSE, ANSWERS, 1, gain=0.1)

    def _energies(self, grey: Tensor) -> Tensor:
        """The logarithm of each filter's energy in each cell, in which a blur shows alike at any contrast."""
        energies = []
        for shrink, filters in zip(_SHRINKS, self.filters - self.filters.mean((3, 4), keepdim=True), strict=True):
            padded = functional.pad(functional.avg_pool2d(grey, shrink), (2, 2, 2, 2), mode="replicate")
            responses = functional.conv2d(padded, filters.contiguous(memory_format=torch.channels_last), stride=2)
            energies.append(functional.avg_pool2d(responses.square(), CELL // (2 * shrink)))
        logs = (torch.cat(energies, 1) + _FAINTEST**2).log() / 2
        level = logs.mean(1, keepdim=True)
        return torch.cat([logs - level, level + 4], 1)

    def forward(self, grey: Tensor) -> Tensor:
        """The logits of the answers for each cell, from (batch, 1, height, width) on [0, 1]."""
        detail = grey - _around(grey)
        evened = detail / (_around(detail.abs()) + 4 * _FAINTEST)
        fine = self.head(torch.cat([evened, 2 * grey - 1], 1), activation=_TAMED).relu()
        coarse = self.deeper(self.descend(self.down(fine))) + self.counts(self._energies(grey))
        return self.tail(self.middle(coarse).relu())
