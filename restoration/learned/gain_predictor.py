"""The gain predictor: a few small perceptrons that turn the features of a restoration into calibrated gains in PSNR."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

FEATURES = 72
SHARES = (0.5, 0.75, 1.0)  # The shares of a result's change to the photo for which gains are predicted.
_MEMBERS, _HIDDEN = 8, 32
_USUAL_GAIN = 3.0  # dB.
_FURTHEST = 3.0  # Standard deviations. A feature counts as at most this far from its mean, as training saw no further.


class Gains(NamedTuple):
    """Gains in dB. The first two are of deblurring, over the denoised photo, and have a last axis for `SHARES`."""

    cautious: Tensor  # Most such results gain at least this.
    median: Tensor
    of_denoising: Tensor  # The median that denoising adds.


class GainPredictor(nn.Module):
    """An ensemble of perceptrons with one hidden layer. docs/model-card.md describes its training."""

    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(FEATURES))
        self.register_buffer("deviation", torch.ones(FEATURES))
        self.hidden = nn.Parameter(torch.randn(_MEMBERS, FEATURES + 1, _HIDDEN) / FEATURES**0.5)
        self.bias = nn.Parameter(torch.randn(_MEMBERS, 1, _HIDDEN) / 2)
        self.output = nn.Parameter(torch.zeros(_MEMBERS, _HIDDEN, 2 * len(SHARES) + 1))

    def forward(self, features: Tensor) -> Gains:
        """Return the gains for (results, FEATURES) features. Their first two axes are (members, results).

        The features of a plan and of its results are NaN if a photo is only denoised.
        """
        standard = ((features - self.mean) / self.deviation).clamp(-_FURTHEST, _FURTHEST).nan_to_num(0.0)
        standard = torch.cat([standard, _FURTHEST * features[:, -1:].isnan()], 1)
        gains = _USUAL_GAIN * nn.functional.silu(standard @ self.hidden + self.bias) @ self.output
        cautious, median, of_denoising = gains.split(len(SHARES), -1)
        return Gains(cautious, median, of_denoising[..., 0])
