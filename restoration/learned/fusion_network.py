"""The quality and fusion network: a small U-net that compares a photo with one restoration of it.

It predicts the restoration's gain in PSNR, gives each pixel a weight for blending, and corrects small artefacts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.kernels.interface import Activation
from restoration.learned.layers import Convolution, Residual, unfolded

CELL = 8  # Pixels along a cell's side. The network halves the image three times, so sides must be multiples of it.

_FINE, _MIDDLE, _COARSE = 24, 48, 64
_USUAL_CHANGE, _USUAL_CORRECTION = 0.05, 0.03
_STATISTICS, _FAINTEST = 26, 1e-3
_TAMED = Activation(taming=0.25)  # Strong edges must not drown faint ringing.


class Assessment(NamedTuple):
    """The network's output for one restoration. Each tensor is (batch, channels, height, width)."""

    corrected: Tensor  # The restoration, with faint ringing and coloured specks removed.
    logit: Tensor  # Each pixel's preference for the restoration. The photo itself has the logit 0.
    gain: Tensor  # Each cell's predicted gain in PSNR over the photo, in dB.


def local_mean(cells: Tensor, side: int) -> Tensor:
    """Return the mean over the `side` × `side` cells around each cell."""
    return functional.avg_pool2d(cells, side, 1, side // 2, count_include_pad=False)


@torch.no_grad()
def _statistics(photo: Tensor, restored: Tensor) -> Tensor:
    """Return each cell's log statistics of gradients and second differences, over two sizes of neighbourhood.

    A sharp picture has a few steep gradients, and ringing adds many faint ones. Logarithms show that at any contrast.
    """
    greys = torch.cat([photo.mean(1, keepdim=True), restored.mean(1, keepdim=True)], 1)
    padded = functional.pad(greys, (1, 1, 1, 1), mode="replicate")
    down, across = padded[..., 2:, 1:-1] - greys, padded[..., 1:-1, 2:] - greys
    laplacian = down + across + padded[..., :-2, 1:-1] + padded[..., 1:-1, :-2] - 2 * greys
    squares = torch.cat([down.square() + across.square(), laplacian.square(), greys.diff(dim=1).square()], 1)
    means = functional.avg_pool2d(torch.cat([squares.sqrt(), squares], 1), CELL)
    peaks = functional.max_pool2d(squares.unflatten(2, (-1, CELL)).amax(3), (1, CELL))
    near, wide = (local_mean(means, side) for side in (3, 7))
    sizes = [part for mean in (near, wide) for part in (mean[:, :5], mean[:, 5:].sqrt())]
    logs = (torch.stack([*sizes, functional.max_pool2d(peaks, 3, 1, 1).sqrt()], 1) + _FAINTEST).log()
    level = logs[:, 1:2, :1]
    return torch.cat([2 * (logs - level).flatten(1, 2), level[:, 0] + 3.5], 1)


class FusionNetwork(nn.Module):
    """Assesses a restoration against its photo. docs/model-card.md describes its training."""

    version = 2  # New plans use this version of the weights. See `weights_file` for earlier ones.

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

    def forward(self, photo: Tensor, restored: Tensor) -> Assessment:
        """Assess `restored`. Both inputs are (batch, 1 or 3, height, width) on [0, 1]."""
        y, x = (image.contiguous().expand(-1, 3, -1, -1) for image in (photo, restored))
        smooth = functional.interpolate(functional.avg_pool2d(y, CELL), scale_factor=CELL, mode="bilinear")
        inputs = torch.cat([(x - y) / _USUAL_CHANGE, (y - smooth) / _USUAL_CHANGE, 2 * y - 1], 1)
        fine = self.encode(self.head(inputs, activation=_TAMED))
        middle = self.descend(self.down(fine))
        coarse = self.middle(self.deeper(middle) + self.counts(_statistics(y, x)))
        middle = self.ascend(functional.pixel_shuffle(self.back(coarse), 2) + middle)
        fine = self.decode(functional.pixel_shuffle(self.up(middle), 2) + fine)
        correction, logit = self.tail(fine).split([12, 4], 1)
        correction = unfolded(correction) * _USUAL_CORRECTION
        # The ringing of a wrong PSF shows best over a wide area.
        broad, gain = self.overall(local_mean(coarse, 5)).split(1, 1)
        logit = functional.interpolate(logit.mean(1, keepdim=True), scale_factor=2, mode="bilinear")
        logit = logit + functional.interpolate(2 * broad, scale_factor=CELL, mode="bilinear")
        return Assessment(
            restored + (correction if photo.shape[1] == 3 else correction.mean(1, keepdim=True)), logit, 4 * gain
        )


def blend_weights(logits: Sequence[Tensor]) -> Tensor:
    """Return each restoration's softmax weight at each pixel, along a new first axis. The photo gets the remainder."""
    return torch.stack([torch.zeros_like(logits[0]), *logits]).softmax(0)[1:]


def blend(photo: Tensor, assessments: Sequence[Assessment]) -> Tensor:
    """Return the weighted mean of the photo and the corrected restorations."""
    shares = blend_weights([assessment.logit for assessment in assessments])
    changes = torch.stack([assessment.corrected - photo for assessment in assessments])
    return photo + (shares * changes).sum(0)
