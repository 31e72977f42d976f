"""The layers that the networks are built from. Images are (batch, channels, height, width)."""

import math
from types import EllipsisType

import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.kernels import interface, plain
from restoration.kernels.interface import LINEAR, RECTIFIED, Activation

StageNumber = int | EllipsisType  # Which bias to use, in a layer that has one for each stage.


class Fusable(nn.Module):
    """A layer that runs in plain torch, which passes gradients, until `fuse` gives it a backend's faster kernels."""

    kernels: interface.ImageKernels = plain

    def fuse(self, kernels: interface.ImageKernels) -> None:
        self.kernels = kernels


def folded(image: Tensor) -> Tensor:
    """Return the image at half its size, with the four pixels of each 2×2 block as channels (space to depth)."""
    blocks = image.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    return blocks.permute(0, 1, 3, 5, 2, 4).flatten(1, 3)


def unfolded(blocks: Tensor) -> Tensor:
    """Return the image that `folded` turns into these blocks."""
    return blocks.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).flatten(4).flatten(2, 3)


def two_by_two_taps(matrix: Tensor) -> Tensor:
    """Return the matrix as the taps of a 2×2 convolution between a U-net's level and the next coarser one."""
    return matrix.view(len(matrix), 2, 2, -1).permute(0, 3, 1, 2)


class Convolution(Fusable):
    """A padded convolution that keeps the image's size, or divides it by `stride`.

    The weights are stored as a matrix, which is what Muon optimises. With `stages`, each stage has its own bias.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        side: int = 3,
        stride: int = 1,
        dilation: int = 1,
        gain: float = 1.0,
        stages: int = 0,
    ) -> None:
        super().__init__()
        self.side, self.stride, self.dilation = side, stride, dilation
        self.weight = nn.Parameter(torch.randn(outputs, side * side * inputs) * gain / math.sqrt(side * side * inputs))
        self.bias = nn.Parameter(torch.zeros((stages, outputs) if stages else outputs))
        self._fused: interface.Convolution | None = None

    @property
    def _taps(self) -> Tensor:
        return self.weight.view(len(self.weight), self.side, self.side, -1).permute(0, 3, 1, 2)

    @property
    def _three_by_three(self) -> Tensor:
        """Return the taps as a 3×3 kernel. A 4×4 kernel with a stride of 2 is a 3×3 kernel on the folded image."""
        return self._taps if self.side == 3 else folded(functional.pad(self._taps, (1, 1, 1, 1)))

    def fuse(self, kernels: interface.ImageKernels) -> None:
        if self.side >= 3 and self.dilation == 1:
            self._fused = kernels.convolution(self._three_by_three)

    def forward(
        self, x: Tensor, stage: StageNumber = ..., activation: Activation = LINEAR, base: Tensor | None = None
    ) -> Tensor:
        if self._fused is not None:
            return self._fused(x if self.side == 3 else folded(x), self.bias[stage], activation, base)
        padding = self.dilation * (self.side - self.stride) // 2
        x = x.contiguous(memory_format=torch.channels_last)
        out = plain.activated(
            functional.conv2d(x, self._taps, self.bias[stage], self.stride, padding, self.dilation), activation
        )
        return out if base is None else out + base


class Residual(nn.Module):
    """Two convolutions with a ReLU between them, whose output is added to the input."""

    def __init__(self, channels: int, dilation: int = 1, stages: int = 0) -> None:
        super().__init__()
        self.first = Convolution(channels, channels, dilation=dilation, gain=1.4, stages=stages)
        self.second = Convolution(channels, channels, gain=0.3, stages=stages)

    def forward(self, x: Tensor, stage: StageNumber = ...) -> Tensor:
        return self.second(self.first(x, stage, RECTIFIED), stage, base=x)
