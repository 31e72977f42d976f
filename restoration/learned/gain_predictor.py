"""The gain predictor: a few small perceptrons that turn `blind.features` into a calibrated gain in PSNR."""

import torch
from torch import Tensor, nn

FEATURES = 42
_MEMBERS, _HIDDEN = 8, 32
_USUAL_GAIN = 3.0  # dB.
_FURTHEST = 3.0  # Standard deviations. A feature counts as at most this far from its mean, as training saw no further.


class GainPredictor(nn.Module):
    """Predicts what deblurring gains over the denoised photo, and what the whole restoration gains over the input."""

    mean: Tensor
    deviation: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(FEATURES))
        self.register_buffer("deviation", torch.ones(FEATURES))
        self.hidden = nn.Parameter(torch.randn(_MEMBERS, FEATURES + 1, _HIDDEN) / FEATURES**0.5)
        self.bias = nn.Parameter(torch.randn(_MEMBERS, 1, _HIDDEN) / 2)
        self.output = nn.Parameter(torch.zeros(_MEMBERS, _HIDDEN, 2))

    def forward(self, features: Tensor) -> Tensor:
        """Return each member's two gains in dB, as (members, photos, 2), for (photos, FEATURES) features.

        The features of a plan and of its results are NaN if a photo is only denoised.
        """
        standard = ((features - self.mean) / self.deviation).clamp(-_FURTHEST, _FURTHEST).nan_to_num(0.0)
        standard = torch.cat([standard, _FURTHEST * features[:, -1:].isnan()], 1)
        return _USUAL_GAIN * nn.functional.silu(standard @ self.hidden + self.bias) @ self.output
