"""The blur segmentation network, which labels each 8×8 cell as sharp, motion-blurred or defocused, with a rough length.

The blur classifier names a blur exactly, but needs a wide window to do so. This network also finds a small moving
object, and camera shake of any shape.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.kernels.interface import Activation
from restoration.learned.layers import Convolution, Residual

CELL = 8  # Pixels along a cell's side. The network halves the image three times, so sides must be multiples of it.
LENGTHS = np.geomspace(2, 32, 7)  # Blur lengths in pixels, as `Psf.length` measures them. The first means no blur.
# The classes, in order: no blur, then each of the other lengths as a motion, then each as defocus.
SHARP, MOVED, ROUND = 0, slice(1, len(LENGTHS)), slice(len(LENGTHS), 2 * len(LENGTHS) - 1)
CLASS_COUNT = ROUND.stop

_FINE, _MIDDLE, _COARSE = 24, 32, 64
_FILTERS, _FILTER_SIDE, _SHRINKS = 16, 6, (1, 2, 4)
_FAINTEST = 1e-3
_TAMED = Activation(taming=0.25)  # Strong edges must not drown faint ones.


def _local_mean(image: Tensor) -> Tensor:
    """Return the mean of the neighbourhood of each pixel, over about one cell."""
    return functional.interpolate(functional.avg_pool2d(image, CELL), scale_factor=CELL, mode="bilinear")


class BlurSegmenter(nn.Module):
    """Segments an image by its blur. docs/model-card.md describes its training."""

    def __init__(self) -> None:
        super().__init__()
        self.filters = nn.Parameter(torch.randn(len(_SHRINKS), _FILTERS, 1, _FILTER_SIDE, _FILTER_SIDE) / _FILTER_SIDE)
        self.counts = nn.Sequential(
            Convolution(len(_SHRINKS) * _FILTERS + 1, _COARSE, 1), nn.ReLU(), Convolution(_COARSE, _COARSE, 1)
        )
        self.head, self.down = Convolution(2, _FINE, 4, 2), Convolution(_FINE, _MIDDLE, 2, 2)
        self.descend, self.deeper = Residual(_MIDDLE), Convolution(_MIDDLE, _COARSE, 2, 2)
        self.middle = nn.Sequential(*(Residual(_COARSE, dilation) for dilation in (1, 2, 3)))
        self.tail = Convolution(_COARSE, CLASS_COUNT, 1, gain=0.1)

    def _energies(self, grey: Tensor) -> Tensor:
        """Return the log energy of each learned filter in each cell, less their mean so that contrast cancels."""
        energies = []
        for shrink, filters in zip(_SHRINKS, self.filters - self.filters.mean((3, 4), keepdim=True), strict=True):
            padded = functional.pad(functional.avg_pool2d(grey, shrink), (2, 2, 2, 2), mode="replicate")
            responses = functional.conv2d(padded, filters.contiguous(memory_format=torch.channels_last), stride=2)
            energies.append(functional.avg_pool2d(responses.square(), CELL // (2 * shrink)))
        logs = (torch.cat(energies, 1) + _FAINTEST**2).log() / 2
        level = logs.mean(1, keepdim=True)
        return torch.cat([logs - level, level + 4], 1)

    def forward(self, grey: Tensor) -> Tensor:
        """Return (batch, CLASS_COUNT, rows, columns) logits for (batch, 1, height, width) images on [0, 1]."""
        detail = grey - _local_mean(grey)
        equalised = detail / (_local_mean(detail.abs()) + 4 * _FAINTEST)
        fine = self.head(torch.cat([equalised, 2 * grey - 1], 1), activation=_TAMED).relu()
        with torch.autocast(grey.device.type, enabled=False):  # bfloat16 cannot hold faint detail on a bright area.
            energies = self._energies(grey)
        coarse = self.deeper(self.descend(self.down(fine))) + self.counts(energies)
        return self.tail(self.middle(coarse).relu())
