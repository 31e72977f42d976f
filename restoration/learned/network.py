"""The learned prior: one small U-net, and the schedule of the stages in which it is applied.

Images are (batch, channels, height, width), grey or RGB, divided by their range. The network sees only differences
between pixels, in units of the stage's noise level, so an offset or a gain passes through it unchanged.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

DEBLUR_STAGES, INPAINT_STAGES, DENOISE_STAGES = range(5), range(5, 8), range(8, 9)
SIDE_MULTIPLE = 4  # Two halvings.

_STAGES = DENOISE_STAGES.stop
_FINE, _COARSE = 32, 48  # Channels; multiples of 16 fill the CPU's vectors.
_TRAITS = 4
_TYPICAL_NOISE, _TYPICAL_PSF_NORM = 0.01, 0.2
_FIRST_LEVEL, _FIRST_STIFFNESS = 0.12, 0.25  # Where training starts, from Zhang et al.'s DPIR.
# Orthonormal, so that white noise stays white: brightness, then two colour differences.
_OPPONENTS = [[3**-0.5] * 3, [2**-0.5, 0.0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]


class Stage(NamedTuple):
    """The settings of one stage, each with one entry an image."""

    number: int
    traits: Tensor
    level: Tensor  # The size of the errors that the network is to remove.
    stiffness: Tensor  # α, in the data step's ‖Ax − y‖² + α‖x − z‖².


class _Convolution(nn.Module):
    """3×3, with a bias for each stage. The weights are kept as a matrix, which is what Muon optimises."""

    def __init__(self, inputs: int, outputs: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.randn(outputs, 9 * inputs) * gain / math.sqrt(9 * inputs))
        self.bias = nn.Parameter(torch.zeros(_STAGES, outputs))

    def forward(self, x: Tensor, stage: int) -> Tensor:
        weight = self.weight.view(len(self.weight), 3, 3, -1).permute(0, 3, 1, 2)
        return functional.conv2d(x, weight, self.bias[stage], padding=1)


class _Block(nn.Module):
    def __init__(self, channels: int) -> None:
        super().__init__()
        self.first, self.second = _Convolution(channels, channels, 1.4), _Convolution(channels, channels, 0.3)

    def forward(self, x: Tensor, stage: int) -> Tensor:
        return self.second(self.first(x, stage).relu_(), stage).add_(x)


class Prior(nn.Module):
    """Given the data step's result x and its own last estimate z, gives the next estimate."""

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Parameter(torch.randn(_FINE, 6 * 36) * 0.05)
        self.head_bias = nn.Parameter(torch.zeros(_STAGES, _TRAITS, _FINE))
        self.encode, self.decode = _Block(_FINE), _Block(_FINE)
        self.down = nn.Parameter(torch.randn(_COARSE, 4 * _FINE) / math.sqrt(4 * _FINE))
        self.middle = nn.ModuleList([_Block(_COARSE), _Block(_COARSE)])
        self.up = nn.Parameter(torch.randn(_COARSE, 4 * _FINE) * 0.5 / math.sqrt(_COARSE))
        self.tail = _Convolution(_FINE, 12, 0.05)
        self.schedule = nn.Parameter(_first_schedule())

    def stage(self, number: int, noise: Tensor, psf_norm: Tensor, is_colour: Tensor) -> Stage:
        """The level and the stiffness are learned power laws of the noise's σ and the PSF's 2-norm."""
        logs = (noise / _TYPICAL_NOISE).log(), (psf_norm / _TYPICAL_PSF_NORM).log()
        traits = torch.stack([torch.ones_like(noise), *logs, is_colour], 1)
        level, stiffness = (self.schedule[number] @ traits.T).exp()[..., None, None, None]
        return Stage(number, traits, level, stiffness)

    def forward(self, x: Tensor, z: Tensor, stage: Stage) -> Tensor:
        """The sides must be multiples of SIDE_MULTIPLE."""
        channels, number = x.shape[1], stage.number
        to_opponents = x.new_tensor(_OPPONENTS if channels == 3 else [[1.0], [0.0], [0.0]])
        head = self.head.view(_FINE, 2, 3, 6, 6)
        head = torch.stack([head[:, 0] - head[:, 0].mean((2, 3), keepdim=True), head[:, 1]], 1)  # Blind to offsets.
        head = torch.einsum("opcij,cd->opdij", head, to_opponents).flatten(1, 2)
        inputs = torch.cat([x - x.mean((2, 3), keepdim=True), x - z], 1) / stage.level
        inputs = functional.pad(inputs, (2, 2, 2, 2), mode="replicate").contiguous(memory_format=torch.channels_last)
        fine = functional.conv2d(inputs, head, stride=2)
        fine = fine + (stage.traits @ self.head_bias[number])[..., None, None]
        fine = self.encode(fine * (1 + fine.abs() / 2).rsqrt(), number)  # Strong edges must not drown the noise.
        coarse = functional.conv2d(fine, _two_by_two(self.down), stride=2)
        for block in self.middle:
            coarse = block(coarse, number)
        fine = functional.conv_transpose2d(coarse, _two_by_two(self.up), stride=2).add_(fine)
        change = functional.pixel_shuffle(self.tail(self.decode(fine, number), number), 2)
        return x + torch.einsum("bcij,cd->bdij", change, to_opponents) * stage.level


def _two_by_two(matrix: Tensor) -> Tensor:
    return matrix.view(_COARSE, 2, 2, _FINE).permute(0, 3, 1, 2)


def _first_schedule() -> Tensor:
    """By stage: the logarithms of the level and of the stiffness, as linear functions of the traits."""
    schedule = torch.zeros(_STAGES, 2, _TRAITS)
    for stages, last_share in ((DEBLUR_STAGES, 1.0), (INPAINT_STAGES, 0.6), (DENOISE_STAGES, 1.0)):
        for done, number in enumerate(stages):
            share = last_share * (done / (len(stages) - 1) if len(stages) > 1 else 1)  # Of the way down to the noise.
            above_noise = (1 - share) * math.log(_FIRST_LEVEL / _TYPICAL_NOISE)
            schedule[number, 0, :2] = torch.tensor([math.log(_TYPICAL_NOISE) + above_noise, share])
            schedule[number, 1, :2] = torch.tensor([math.log(_FIRST_STIFFNESS) - 2 * above_noise, 2 * (1 - share)])
    return schedule
