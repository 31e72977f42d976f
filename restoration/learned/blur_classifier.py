"""The blur classifier: a small network that names the blur at the centre of a window of the image.

A motion leaves a peak in the autocorrelation of the gradients at the lag of its own length. The network's input
therefore lies on the same grid as its output, which has one class for each motion vector. Further classes stand for
defocus disks, Gaussians, no blur, and a blur that is longer than the grid.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from restoration.learned.layers import Convolution, Residual

WINDOW, REACH = 160, 32  # Pixels: a window's side, and the longest motion along either axis that has a class.
DISK_RADII, GAUSSIAN_SIGMAS = np.geomspace(1.5, REACH / 2, 30), np.geomspace(1.0, 4.0, 10)
# The classes, in order. Motions fill a half plane of (down, right) vectors, because a motion blurs as its reverse does.
MOTIONS = np.stack(np.meshgrid(np.arange(REACH + 1), np.arange(-REACH, REACH + 1), indexing="ij"), -1).reshape(-1, 2)
LINES = slice(0, len(MOTIONS))
DISKS = slice(LINES.stop, LINES.stop + len(DISK_RADII))
GAUSSIANS = slice(DISKS.stop, DISKS.stop + len(GAUSSIAN_SIGMAS))
SHARP, TOO_LONG = GAUSSIANS.stop, GAUSSIANS.stop + 1
CLASS_COUNT = TOO_LONG + 1
SHORTEST_MOTION = 2.5  # Pixels. A shorter motion is labelled sharp.

_NARROW = 96  # Pixels. The window's middle is analysed separately, because the blur may change across the window.
_ABOVE = 3  # Rows of negative lags, which let the convolutions see both sides of a horizontal motion.
_NEAR = 6  # Lags up to this many pixels show how steep the edges are.
_VIEWS, _CHANNELS, _SUMMARY, _PLACES = 10, 24, 128, 16
_COMPRESSION_KNEE = 1 / 30  # Correlations above this level are compressed.
_TINY = 1e-12


def _autocorrelations(gradients: Tensor, equalised: Tensor) -> Tensor:
    """Return five autocorrelations of (windows, 2, side, side) gradients, at the lags of the motion classes.

    Three are of the contrast-equalised gradients, whitened to different degrees, and two emphasise the steepest edges.
    """
    side = gradients.shape[-1]
    taper = torch.hann_window(side, periodic=False, device=gradients.device).sqrt()

    def power(values: Tensor) -> Tensor:
        squares = torch.view_as_real(torch.fft.rfft2(values * (taper[:, None] * taper))).square_().sum(1)
        total = squares[..., 0] + squares[..., 1]
        return total / (total.mean((1, 2), keepdim=True) + _TINY)

    usual, steep = power(equalised), power(gradients * gradients.abs() * 1e4)
    spectra = torch.stack([(usual + 1e-3).log() / 3, usual.sqrt(), usual / 2, (steep + 1e-2).log() / 3, steep / 2], 1)
    # Few lags are wanted and the spectra are real, so four small matrix products beat an FFT.
    turns = torch.arange(side, device=gradients.device) * (2 * np.pi / side)
    down = torch.arange(-_ABOVE, REACH + 1, device=gradients.device)[:, None] * turns
    across = turns[: side // 2 + 1, None] * torch.arange(-REACH, REACH + 1, device=gradients.device)
    spectra[..., 1:-1] *= 2
    return (down.cos() @ spectra @ across.cos() - down.sin() @ spectra @ across.sin()) / side**2


def correlations(windows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the network's input for (count, WINDOW, WINDOW) grey windows on [0, 1].

    It consists of compressed autocorrelations, and of four logarithms of gradient energy for each window.
    """
    gradients = torch.stack([windows.diff(dim=axis, append=windows.narrow(axis, -1, 1)) for axis in (1, 2)], 1)
    energy = functional.avg_pool2d(gradients.square().sum(1, keepdim=True), 8)
    energy = functional.avg_pool2d(energy, 3, 1, 1, count_include_pad=False)
    # Normalising the local contrast keeps a highlight, a caption or one long edge from dominating.
    gain = (energy + 0.3 * energy.mean((2, 3), keepdim=True) + _TINY).rsqrt()
    equalised = gradients * functional.interpolate(gain, scale_factor=8, mode="bilinear")
    middle = slice((WINDOW - _NARROW) // 2, (WINDOW + _NARROW) // 2)
    views = torch.cat(
        [
            _autocorrelations(gradients, equalised),
            _autocorrelations(gradients[..., middle, middle], equalised[..., middle, middle]),
        ],
        1,
    )
    ordered = energy.flatten(1).sort().values
    strengths = torch.stack([ordered[:, 20], ordered[:, 200], ordered[:, -1], energy[:, 0, 8:12, 8:12].mean((1, 2))], 1)
    views /= _COMPRESSION_KNEE
    root = views.abs().add_(1).rsqrt_()  # Two roots make the power of −¾ several times as fast as `pow` does.
    return views * root * root.sqrt(), (strengths + 1e-7).log() / 3 + 2.5


def _rings() -> Tensor:
    """Return, for each disk class, weights that average over the ring of lags at the disk's diameter."""
    weights = np.exp(-0.5 * ((np.hypot(*MOTIONS.T) - 2 * DISK_RADII[:, None]) / 0.6) ** 2)
    return torch.tensor(weights / weights.sum(1, keepdims=True), dtype=torch.float32)


def _excluded_motions() -> Tensor:
    """Return a large negative logit for each motion that is a duplicate or too short, and 0 for the others."""
    down, right = MOTIONS.T
    is_twice_or_short = ((down == 0) & (right < 0)) | (np.hypot(down, right) < SHORTEST_MOTION)
    return torch.tensor(-30.0 * is_twice_or_short, dtype=torch.float32)


def _position_codes() -> Tensor:
    """Return smooth functions of each motion's length and direction, which are the same for the reversed motion."""
    length, angle = np.log(np.hypot(*MOTIONS.T).clip(1)) - 2, np.arctan2(*MOTIONS.T)
    turns = [np.ones_like(angle), *(wave(k * angle) for k in (2, 4, 6) for wave in (np.cos, np.sin))]
    on_axes = [MOTIONS[:, 0] == 0, MOTIONS[:, 1] == 0, (MOTIONS % 8 == 0).all(1)]  # JPEG's blocks peak here.
    codes = [turn * length**power for turn in turns for power in range(3)]
    return torch.tensor(np.stack([*codes, *on_axes], 1), dtype=torch.float32)


class BlurClassifier(nn.Module):
    """Classifies the blur of each window. docs/model-card.md describes its training."""

    rings: Tensor
    impossible: Tensor
    codes: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name, table in (("rings", _rings()), ("impossible", _excluded_motions()), ("codes", _position_codes())):
            self.register_buffer(name, table, persistent=False)
        near = _VIEWS * (_NEAR + 1) * (2 * _NEAR + 1) + 4
        self.summary = nn.Sequential(nn.Linear(near, _SUMMARY), nn.ReLU(), nn.Linear(_SUMMARY, _SUMMARY), nn.ReLU())
        self.places = nn.Sequential(nn.Linear(self.codes.shape[1], 64), nn.ReLU(), nn.Linear(64, _CHANNELS + _PLACES))
        self.hints = nn.Linear(_SUMMARY, _CHANNELS + _PLACES)
        self.head, self.block = Convolution(_VIEWS, _CHANNELS), Residual(_CHANNELS, dilation=2)
        self.mix, self.lines = nn.Linear(_CHANNELS, 32), nn.Linear(32, 1)
        self.disks = nn.Sequential(nn.Linear(_CHANNELS, 32), nn.ReLU(), nn.Linear(32, 1))
        self.others = nn.Sequential(
            nn.Linear(_SUMMARY + 2 * _CHANNELS, 64), nn.ReLU(), nn.Linear(64, CLASS_COUNT - LINES.stop)
        )

    def forward(self, windows: Tensor) -> Tensor:
        """Return (count, CLASS_COUNT) logits for (count, WINDOW, WINDOW) grey windows on [0, 1]."""
        with torch.autocast(windows.device.type, enabled=False):  # Faint correlations need full precision.
            views, strengths = correlations(windows)
        near = views[..., _ABOVE : _ABOVE + _NEAR + 1, REACH - _NEAR : REACH + _NEAR + 1]
        summary = self.summary(torch.cat([near.flatten(1), strengths], 1))
        bias, place_weights = self.hints(summary).split([_CHANNELS, _PLACES], 1)
        place_bias, place = self.places(self.codes).split([_CHANNELS, _PLACES], 1)
        features = self.head(views.contiguous(memory_format=torch.channels_last)) + bias[..., None, None]
        features = self.block(features.relu_())[:, :, _ABOVE:].permute(0, 2, 3, 1).flatten(1, 2)
        lines = self.lines(self.mix(features + place_bias).relu_())[..., 0] + place_weights @ place.T + self.impossible
        peak = (lines.softmax(1)[:, None] @ features)[:, 0]
        others = self.others(torch.cat([summary, features.mean(1), peak], 1))
        disks = self.disks(self.rings @ features)[..., 0]
        return torch.cat([lines - 4, others + functional.pad(disks, (0, CLASS_COUNT - DISKS.stop))], 1)
