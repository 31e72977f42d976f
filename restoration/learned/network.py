"""The learned prior: one small U-net, and the schedule of the stages in which it is applied.

Images are (batch, channels, height, width), grey or RGB, divided by their range. The network sees only differences
between pixels, in units of the stage's noise level, so an offset or a gain passes through it unchanged.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.arrays.transfers import uploaded
from restoration.kernels.interface import Activation
from restoration.learned.layers import Convolution, Fusable, Residual, folded, two_by_two_taps, unfolded
from restoration.noise.model import OPPONENT_COLOURS

DEBLUR_STAGES, INPAINT_STAGES, DENOISE_STAGES = range(5), range(5, 8), range(8, 9)
ESTIMATED_PSF_STAGES = (0, 2, 3, 4)  # Stage 1 is skipped, as the errors of an estimated PSF outweigh its gain.
LINEAR_VALUES_STAGES = (3, 3, 4)  # These follow a rough TV deconvolution of linear values.
SIDE_MULTIPLE = 4  # Two halvings.

_STAGES = DENOISE_STAGES.stop
_FINE, _COARSE = 32, 48  # Channels; multiples of 16 fill the CPU's vectors.
_TRAITS = 4
_TAMED = Activation(taming=0.5)  # It compresses large values, so that strong edges do not drown the noise.
_TYPICAL_NOISE, _TYPICAL_PSF_NORM = 0.01, 0.2
_FIRST_LEVEL, _FIRST_PENALTY = 0.12, 0.25  # Where training starts, from Zhang et al.'s DPIR.


class Stage(NamedTuple):
    """The settings of one stage, each with one entry an image."""

    number: int
    traits: Tensor  # A constant, the log of the noise, the log of the PSF's norm, and whether the image has colour.
    level: Tensor  # The size of the errors that the network is to remove.
    penalty: Tensor  # The splitting penalty α, in the data step's ‖Ax − y‖² + α‖x − z‖².


class Prior(Fusable):
    """The denoising step of half-quadratic splitting, for all stages and tasks."""

    version = 2  # New plans use this version of the weights. See `weights_file` for earlier ones.

    def __init__(self) -> None:
        super().__init__()
        self.head = nn.Parameter(torch.randn(_FINE, 6 * 36) * 0.05)
        self.head_bias = nn.Parameter(torch.zeros(_STAGES, _TRAITS, _FINE))
        self.encode, self.decode = Residual(_FINE, stages=_STAGES), Residual(_FINE, stages=_STAGES)
        self.down = nn.Parameter(torch.randn(_COARSE, 4 * _FINE) / math.sqrt(4 * _FINE))
        self.middle = nn.ModuleList([Residual(_COARSE, stages=_STAGES), Residual(_COARSE, stages=_STAGES)])
        self.up = nn.Parameter(torch.randn(_COARSE, 4 * _FINE) * 0.5 / math.sqrt(_COARSE))
        self.tail = Convolution(_FINE, 12, gain=0.05, stages=_STAGES)
        self.schedule = nn.Parameter(_first_schedule())

    def stage(self, number: int, noise: Tensor, psf_norm: Tensor, is_colour: Tensor) -> Stage:
        """Return the settings of that stage, which are learned power laws of the noise's σ and the PSF's 2-norm."""
        logs = (noise / _TYPICAL_NOISE).log(), (psf_norm / _TYPICAL_PSF_NORM).log()
        traits = torch.stack([torch.ones_like(noise), *logs, is_colour], 1)
        level, penalty = (self.schedule[number] @ traits.T).exp()[..., None, None, None]
        return Stage(number, traits, level, penalty)

    def forward(self, x: Tensor, z: Tensor, stage: Stage) -> Tensor:
        """Return the next estimate from the data step's result x and the last estimate z.

        The images' sides must be multiples of `SIDE_MULTIPLE`.
        """
        channels, number = x.shape[1], stage.number
        to_opponents = uploaded(OPPONENT_COLOURS if channels == 3 else [[1.0], [0.0], [0.0]], x)
        head = self.head.view(_FINE, 2, 3, 6, 6)
        head = torch.stack([head[:, 0] - head[:, 0].mean((2, 3), keepdim=True), head[:, 1]], 1)  # Blind to offsets.
        head = torch.einsum("opcij,cd->opdij", head, to_opponents).flatten(1, 2)
        inputs = torch.cat([x - x.mean((2, 3), keepdim=True), x - z], 1).div_(stage.level)
        inputs = folded(functional.pad(inputs, (2, 2, 2, 2), mode="replicate"))
        fine = self.kernels.convolution(folded(head))(inputs, stage.traits @ self.head_bias[number], _TAMED)
        fine = self.encode(fine[..., 1:-1, 1:-1].contiguous(memory_format=torch.channels_last), number)
        coarse = functional.conv2d(fine, two_by_two_taps(self.down), stride=2)
        for block in self.middle:
            coarse = block(coarse, number)
        fine = functional.conv_transpose2d(coarse, two_by_two_taps(self.up), stride=2).add_(fine)
        change = unfolded(self.tail(self.decode(fine, number), number))
        return x.addcmul(torch.einsum("cd,bcij->bdij", to_opponents, change), stage.level)


class CameraPrior(Prior):
    """The same network, trained further to deblur under a camera's correlated noise or what denoising left of it."""

    def start_from(self, prior: Prior) -> None:
        """Take the plain prior's weights as the start for training."""
        self.load_state_dict(prior.state_dict())


def _first_schedule() -> Tensor:
    """Return the initial coefficients that give each stage's log level and log penalty from the traits."""
    schedule = torch.zeros(_STAGES, 2, _TRAITS)
    for stages, last_share in ((DEBLUR_STAGES, 1.0), (INPAINT_STAGES, 0.6), (DENOISE_STAGES, 1.0)):
        for done, number in enumerate(stages):
            share = last_share * (done / (len(stages) - 1) if len(stages) > 1 else 1)  # Of the way down to the noise.
            above_noise = (1 - share) * math.log(_FIRST_LEVEL / _TYPICAL_NOISE)
            schedule[number, 0, :2] = torch.tensor([math.log(_TYPICAL_NOISE) + above_noise, share])
            schedule[number, 1, :2] = torch.tensor([math.log(_FIRST_PENALTY) - 2 * above_noise, 2 * (1 - share)])
    return schedule
