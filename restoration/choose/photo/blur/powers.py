"""How likely a PSF makes the power spectra of a plane's patches (Whittle's likelihood). It says nothing of the phase.

Each patch's scene has a smooth spectrum of its own: a level for each direction, times a fall with the frequency.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.choose.photo.blur.planes import Planes
from restoration.choose.photo.blur.sharpening import frequencies, laplacian, slopes_of

_DIRECTIONS, _PATCHES = 24, 55
_LOWEST, _HIGHEST = 2.5, 0.48  # Of the frequencies that are read: in waves a patch, and in waves a pixel.
_SHARED_FALL = 10.0  # How firmly a patch's fall is drawn to that of all.
_OUTLIER = 7.0  # A power counts as at most so many times what was expected.
_FADING = 11  # Pixels.
_TINY = 1e-9


class PatchPowers:
    def __init__(self, planes: Planes, side: int, noise: float) -> None:
        grey = planes.grey
        taper = torch.hann_window(side, periodic=False, device=grey.device, dtype=grey.dtype).sqrt()
        taper = torch.outer(taper, taper) / taper.square().sum()
        step = max(side // 2, int(math.sqrt(grey.numel() / _PATCHES)))
        patches = (slopes_of(grey) * _faded(planes.usable)).unfold(1, side, step).unfold(2, side, step).flatten(1, 2)
        down, across = frequencies((side, side), grey)
        radius = down.hypot(across)
        self._grid, self._read = (side, side), (radius > _LOWEST / side) & (radius < _HIGHEST)
        self._read &= (across > 0) | (down > 0)
        self._powers = _power(torch.fft.rfft2(patches * taper)).sum(0)[:, self._read]
        self._noise = noise**2 * laplacian(down, across)[self._read]
        self._overlap = torch.fft.irfft2(_power(torch.fft.rfft2(taper)), self._grid)  # The taper fades long lags.

        directions = torch.arange(_DIRECTIONS, device=grey.device, dtype=grey.dtype)[:, None] / _DIRECTIONS
        turns = down.atan2(across)[self._read] / math.pi - directions
        self._tents = (1 - _DIRECTIONS * ((turns + 0.5) % 1 - 0.5).abs()).clamp_(min=0)
        self._falls = torch.stack([(radius[self._read] / 0.15).log(), (radius[self._read] / 0.3).square()])
        self._levels = 10 * self._powers.mean(1, keepdim=True).repeat(1, _DIRECTIONS) + _TINY
        self._steepness = grey.new_zeros(len(self._powers), len(self._falls))
        self._scenes = self._levels @ self._tents
        self.count = self._powers.numel()

    def _passed(self, spectrum: Tensor) -> Tensor:
        """The share of each frequency's power that a PSF lets through, as a tapered patch sees it."""
        echoes = torch.fft.irfft2(_power(spectrum), self._grid) * self._overlap
        return torch.fft.rfft2(echoes).real[self._read].clamp_(min=0)

    def _noise_factors(self, signal: Tensor) -> Tensor:
        """For each patch: a camera's noise follows the light, and what is clipped has none."""
        expected = signal + self._noise
        shares = self._noise / expected
        return ((shares * self._powers / expected).sum(1, keepdim=True) + 1) / (shares.sum(1, keepdim=True) + 1)

    def fit_scenes(self, psf: Tensor, rounds: int) -> None:
        """The levels and the noise by multiplicative steps, and the falls by Fisher's scoring."""
        passed, ties = self._passed(torch.fft.rfft2(psf, self._grid)), _SHARED_FALL * psf.new_ones(2).diag()
        for _ in range(rounds):
            shape = passed * (self._steepness @ self._falls).exp_()
            expected = (self._levels @ self._tents).mul_(shape).add_(self._noise)
            shares = shape / expected
            seen, foreseen = (shares * self._powers / expected) @ self._tents.T, shares @ self._tents.T
            self._levels *= (seen + _TINY) / (foreseen + _TINY)
            self._levels.clamp_(min=_TINY)

            signal = (self._levels @ self._tents).mul_(shape)
            self._noise = self._noise * self._noise_factors(signal)
            expected = signal + self._noise
            shares, surplus = signal / expected, (self._powers / expected).clamp_(max=_OUTLIER) - 1
            weights = shares.square()
            # Round their weighted means, a change of the falls leaves the levels right.
            means = weights @ self._falls.T / (weights.sum(1, keepdim=True) + _TINY)
            centred = self._falls - means[..., None]
            pull = (centred * (shares * surplus)[:, None]).sum(2) - (self._steepness - self._steepness.mean(0)) @ ties
            change = torch.linalg.solve((centred * weights[:, None]) @ centred.mT + ties, pull)
            self._steepness += change
            self._levels *= (change * means).sum(1, keepdim=True).neg_().exp_()
        self._scenes = (self._levels @ self._tents).mul_((self._steepness @ self._falls).exp_())

    def cost(self, psf: Tensor) -> tuple[float, Tensor]:
        """Minus the log-likelihood under the scenes last fitted, and its gradient."""
        spectrum = torch.fft.rfft2(psf, self._grid)
        expected = self._noise.addcmul(self._scenes, self._passed(spectrum))
        ratios = self._powers / expected
        by_passed = torch.zeros_like(spectrum.real)
        by_passed[self._read] = ((1 - ratios) * self._scenes / expected).sum(0)
        by_passed[:, 0] *= 2  # The inverse transform counts the other columns twice.
        by_echo = torch.fft.irfft2(by_passed, self._grid, norm="forward") * self._overlap
        gradient = torch.fft.irfft2(torch.fft.rfft2(by_echo).real * spectrum, self._grid)
        return expected.log_().add_(ratios).sum(1).cpu().double().sum().item(), gradient[: len(psf), : len(psf)]


def _faded(usable: Tensor) -> Tensor:
    """A hard rim would add power at all frequencies."""
    near = functional.avg_pool2d(usable[None], _FADING, 1, _FADING // 2, count_include_pad=False)[0]
    return (2 * near - 1).clamp_(min=0).mul_(usable)


def _power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)
