"""What the reader and the judge are built from."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional


class Convolution(nn.Module):
    """It keeps the size, or divides it by `stride`. The weights are kept as a matrix, which is what Muon optimises."""

    def __init__(
        self, inputs: int, outputs: int, side: int = 3, stride: int = 1, dilation: int = 1, gain: float = 1.0
    ) -> None:
        super().__init__()
        self.side, self.stride, self.dilation = side, stride, dilation
        self.weight = nn.Parameter(torch.randn(outputs, side * side * inputs) * gain / math.sqrt(side * side * inputs))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        weight = self.weight.view(len(self.weight), self.side, self.side, -1).permute(0, 3, 1, 2)
        padding = self.dilation * (self.side - self.stride) // 2
        return functional.conv2d(x, weight, self.bias, self.stride, padding, self.dilation)


class Residual(nn.Module):
    def __init__(self, channels: int, dilation: int = 1) -> None:
        super().__init__()
        self.first = Convolution(channels, channels, dilation=dilation, gain=1.4)
        self.second = Convolution(channels, channels, gain=0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)
