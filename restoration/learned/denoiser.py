"""The blind denoiser: a U-net that removes a camera's noise and JPEG's artefacts without being told their level.

Images are (batch, 3, height, width), as encoded RGB values in [0, 1].
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.learned.layers import Convolution, Residual, folded, two_by_two_taps, unfolded
from restoration.noise.model import OPPONENT_COLOURS

CELL = 8  # Pixels to a side of the coarsest level's cells. An image's sides must be multiples of it.

_WIDTHS = (48, 64, 96)  # Channels at a half, a quarter and an eighth of the image's size.
_LEAST_CONTRAST = 0.004  # About one step of 8 bits. It keeps the division by the contrast finite in flat areas.
_TYPICAL_CONTRAST = 0.03
_CHROMA_GAIN = 2.0  # Colour differences are about half as large as differences of brightness.


class Denoiser(nn.Module):
    """Predicts the noise from the image's detail, in units of the local contrast.

    That normalisation lets one set of weights serve all noise levels. The local mean colour and the contrast itself are
    inputs too, because a camera's noise depends on brightness.
    """

    def __init__(self) -> None:
        super().__init__()
        fine, middle, coarse = _WIDTHS
        self.head = Convolution(16, fine)
        self.encoders = nn.ModuleList([Residual(fine), Residual(middle)])
        self.downs = nn.ParameterList([_matrix(middle, 4 * fine, 4 * fine), _matrix(coarse, 4 * middle, 4 * middle)])
        self.bottom = nn.Sequential(Residual(coarse), Residual(coarse))
        self.ups = nn.ParameterList([_matrix(middle, 4 * fine, 4 * middle), _matrix(coarse, 4 * middle, 4 * coarse)])
        self.decoders = nn.ModuleList([Residual(fine), Residual(middle)])
        self.tail = Convolution(fine, 16, gain=0.02)  # Twelve outputs are used; sixteen fill the CPU's vectors.

    def forward(self, image: Tensor) -> Tensor:
        """Return the denoised image."""
        to_opponents = image.new_tensor(OPPONENT_COLOURS)
        with torch.autocast(image.device.type, enabled=False):  # bfloat16 cannot hold fine noise on a bright area.
            features, contrast = _normalised(torch.einsum("cd,bdij->bcij", to_opponents, image))
        features, skips = self.head(features), []
        for encoder, down in zip(self.encoders, self.downs, strict=True):
            skips.append(encoder(features))
            features = functional.conv2d(skips[-1], two_by_two_taps(down), stride=2)
        features = self.bottom(features)
        for level in (1, 0):
            enlarged = functional.conv_transpose2d(features, two_by_two_taps(self.ups[level]), stride=2)
            features = self.decoders[level](enlarged + skips[level])
        change = unfolded(self.tail(features)[:, :12].to(image.dtype) * contrast)
        with torch.autocast(image.device.type, enabled=False):
            return image + torch.einsum("cd,bcij->bdij", to_opponents, change)


def _normalised(opponents: Tensor) -> tuple[Tensor, Tensor]:
    """Return the network's 16 input channels and the local contrast, both at half the image's size."""
    mean = _local_mean(opponents, CELL)
    detail = folded(opponents - functional.interpolate(mean, scale_factor=CELL, mode="bilinear"))
    detail[:, 4:] *= _CHROMA_GAIN
    coarse = torch.cat([_local_mean(detail.abs().mean(1, keepdim=True), CELL // 2) + _LEAST_CONTRAST, mean], 1)
    contrast, brightness, colour = functional.interpolate(coarse, scale_factor=CELL // 2, mode="bilinear").split(
        (1, 1, 2), 1
    )
    context = [(contrast / _TYPICAL_CONTRAST).log(), 2 * brightness - 1.5, 2 * _CHROMA_GAIN * colour]
    return torch.cat([detail / contrast, *context], 1), contrast


def _local_mean(image: Tensor, cell: int) -> Tensor:
    """Return the mean over the 3×3 cells round each cell, one value a cell."""
    return functional.avg_pool2d(functional.avg_pool2d(image, cell), 3, 1, 1, count_include_pad=False)


def _matrix(rows: int, columns: int, fan_in: int) -> nn.Parameter:
    return nn.Parameter(torch.randn(rows, columns) / math.sqrt(fan_in))
