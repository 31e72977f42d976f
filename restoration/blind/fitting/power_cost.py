"""The power term of kernel refinement: Whittle's likelihood of the power spectra of an image's patches.

Each patch has its own noise level and its own smooth scene spectrum, which is a level for each direction times a decay
with the frequency. The term says nothing about the kernel's phase.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.frequencies import frequencies, gradient_power
from restoration.blind.constants import TINY
from restoration.blind.evidence.blur_map import FADE
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.spectrum import OUTLIER
from restoration.blind.fitting.alternation import gradients_of

_DIRECTIONS = 24  # Count. A patch's scene has a level for each, so that its straight edges are not taken for blur.
_PATCHES = 55  # Count, roughly. More patches overlap so far that they add only time.
_MIN_WAVES = 2.5  # Cycles per patch. Lower frequencies are distorted by the patch's taper.
_SHARED_DECAY = 10.0  # Precision of the prior that draws each patch's decay to the mean. Flat patches need it.


class PowerCost:
    """The cost of a kernel on tapered patches of `side` pixels. Call `fit_scenes` and `terms` in turn.

    The cost is Σ (log M + P / M), where P is the observed power, and the expected one is M = scenes × passed + noise.
    These are (patches, frequencies) tensors. The scenes are (levels @ tents) × exp(steepness @ decays), where

    - the (patches, directions) levels are interpolated between directions by the (directions, frequencies) tents, and
    - the (patches, 2) steepness weights the (2, frequencies) decays, which are a power law and a Gaussian.
    """

    def __init__(self, image: GreyImage, side: int, noise: float) -> None:
        grey = image.values
        taper = torch.hann_window(side, periodic=False, device=grey.device, dtype=grey.dtype).sqrt()
        taper = torch.outer(taper, taper) / taper.square().sum()
        step = max(side // 2, int(math.sqrt(grey.numel() / _PATCHES)))
        patches = (gradients_of(grey) * _faded(image.usable)).unfold(1, side, step).unfold(2, side, step).flatten(1, 2)
        down, across = frequencies((side, side), grey)
        radius = down.hypot(across)
        is_used = (radius > _MIN_WAVES / side) & (radius < 0.5) & ((across > 0) | (down > 0))  # Up to Nyquist.
        self._grid, self._used = (side, side), is_used.nonzero(as_tuple=True)
        self._powers = _power(torch.fft.rfft2(patches * taper)).sum(0)[:, self._used[0], self._used[1]]
        self._noise = noise**2 * gradient_power(down, across)[self._used]
        self._overlap = torch.fft.irfft2(_power(torch.fft.rfft2(taper)), self._grid)  # The taper fades long lags.

        directions = torch.arange(_DIRECTIONS, device=grey.device, dtype=grey.dtype)[:, None] / _DIRECTIONS
        turns = down.atan2(across)[self._used] / math.pi - directions
        self._tents = (1 - _DIRECTIONS * ((turns + 0.5) % 1 - 0.5).abs()).clamp_(min=0)
        self._decays = torch.stack([(radius[self._used] / 0.15).log(), (radius[self._used] / 0.3).square()])
        self._levels = 10 * self._powers.mean(1, keepdim=True).repeat(1, _DIRECTIONS) + TINY
        self._steepness = grey.new_zeros(len(self._powers), len(self._decays))
        self._scenes = self._levels @ self._tents
        self.count = self._powers.numel()

    def _passed(self, spectrum: Tensor) -> Tensor:
        """Return the fraction of each frequency's power that a kernel passes, as a tapered patch sees it."""
        autocorrelation = torch.fft.irfft2(_power(spectrum), self._grid) * self._overlap
        return torch.fft.rfft2(autocorrelation).real[self._used].clamp_(min=0)

    def _noise_factors(self, signal: Tensor) -> Tensor:
        """Return a correction to each patch's noise power, which follows the brightness and is 0 where it clips."""
        expected = signal + self._noise
        shares = self._noise / expected
        return ((shares * self._powers / expected).sum(1, keepdim=True) + 1) / (shares.sum(1, keepdim=True) + 1)

    def fit_scenes(self, kernel: Tensor, steps: int) -> None:
        """Fit each patch's levels, noise and decay in turn, that many times, with the kernel held fixed."""
        passed = self._passed(torch.fft.rfft2(kernel, self._grid))
        prior_precision = _SHARED_DECAY * kernel.new_ones(2).diag()
        for _ in range(steps):
            falloff = passed * (self._steepness @ self._decays).exp_()
            self._update_levels(falloff)
            signal = (self._levels @ self._tents).mul_(falloff)
            self._noise = self._noise * self._noise_factors(signal)
            self._update_decay(signal, prior_precision)
        self._scenes = (self._levels @ self._tents).mul_((self._steepness @ self._decays).exp_())

    def _update_levels(self, falloff: Tensor) -> None:
        """Improve the levels by a multiplicative step. `falloff` is the decay times the power that the blur passes."""
        expected = (self._levels @ self._tents).mul_(falloff).add_(self._noise)
        shares = falloff / expected
        seen, predicted = (shares * self._powers / expected) @ self._tents.T, shares @ self._tents.T
        self._levels *= (seen + TINY) / (predicted + TINY)
        self._levels.clamp_(min=TINY)

    def _update_decay(self, signal: Tensor, prior_precision: Tensor) -> None:
        """Improve the steepness by a step of Fisher scoring. `signal` is the blurred scene's power."""
        expected = signal + self._noise
        shares, surplus = signal / expected, (self._powers / expected).clamp_(max=OUTLIER) - 1
        weights = shares.square()
        # Centring the decay terms on their weighted means lets them change without upsetting the levels.
        means = weights @ self._decays.T / (weights.sum(1, keepdim=True) + TINY)
        centred = self._decays - means[..., None]  # (patches, 2, frequencies)
        deviations = self._steepness - self._steepness.mean(0)
        score = (centred * (shares * surplus)[:, None]).sum(2) - deviations @ prior_precision
        information = (centred * weights[:, None]) @ centred.mT + prior_precision
        change = torch.linalg.solve_ex(information, score).result
        self._steepness += change
        self._levels *= (change * means).sum(1, keepdim=True).neg_().exp_()

    def terms(self, kernel: Tensor) -> tuple[Tensor, Tensor]:
        """Return each patch's negative log-likelihood under the fitted scenes, and their sum's gradient."""
        spectrum = torch.fft.rfft2(kernel, self._grid)
        expected = self._noise.addcmul(self._scenes, self._passed(spectrum))
        ratios = self._powers / expected
        by_passed = torch.zeros_like(spectrum.real)
        by_passed[self._used] = ((1 - ratios) * self._scenes / expected).sum(0)
        by_passed[:, 0] *= 2  # The inverse transform counts the other columns twice.
        by_autocorrelation = torch.fft.irfft2(by_passed, self._grid, norm="forward") * self._overlap
        gradient = torch.fft.irfft2(torch.fft.rfft2(by_autocorrelation).real * spectrum, self._grid)
        return expected.log_().add_(ratios).sum(1), gradient[: len(kernel), : len(kernel)]


def _faded(usable: Tensor) -> Tensor:
    """Return the mask with a soft rim, because a hard one would add power at all frequencies."""
    near = functional.avg_pool2d(usable[None], FADE - 1, 1, FADE // 2 - 1, count_include_pad=False)[0]
    return (2 * near - 1).clamp_(min=0).mul_(usable)


def _power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)
