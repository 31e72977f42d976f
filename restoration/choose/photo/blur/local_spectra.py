"""How well the PSFs of a path of poses explain the power spectra of a picture's cells.

No sharp edge is needed, so it works on texture too. It is small work with gradients, and is done on the CPU.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional

WINDOW = 64
_STRIDE, _CELL, _MOST_CELLS = 24, 85, 7  # The last is along a side.
_SHALLOWEST = 0.004  # Of the blur's power. Its stripes are never black.
_FULL_WEIGHT, _HARMONICS = 0.08, 6  # Higher frequencies count for less; and the scene's terms by direction.


def _laplacian(down: Tensor, across: Tensor) -> Tensor:
    return 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())


class LocalSpectra:
    def __init__(self, plane: Tensor, highest: float) -> None:
        """Up to that frequency, in cycles a pixel."""
        bins, taper = round(highest * WINDOW), torch.hann_window(WINDOW, periodic=False).sqrt()
        steps = torch.fft.fftfreq(2 * bins, 1 / (2 * bins)).round().long()
        self._down, self._across = steps / WINDOW, torch.arange(bins + 1) / WINDOW
        slopes = torch.stack([plane.diff(dim=0)[:, 1:], plane.diff(dim=1)[1:]])
        windows = slopes.unfold(1, WINDOW, _STRIDE).unfold(2, WINDOW, _STRIDE) * (taper[:, None] * taper)
        power = torch.fft.rfft2(windows).abs().square().sum(0)
        # White noise's slopes have the Laplacian's spectrum, and are all that the highest frequencies hold.
        whitened = power / _laplacian(torch.fft.fftfreq(WINDOW)[:, None], torch.fft.rfftfreq(WINDOW))
        level = whitened[..., 3 * WINDOW // 8 : 5 * WINDOW // 8, 3 * WINDOW // 8 :].mean((2, 3)).quantile(0.3)
        power, noise = power[..., steps, : bins + 1], (level + 1e-12) * _laplacian(self._down[:, None], self._across)
        counts = [min(round(size / _CELL), _MOST_CELLS) for size in plane.shape]

        def by_cell(values: Tensor) -> Tensor:
            return functional.adaptive_avg_pool2d(values.permute(2, 3, 0, 1), counts).flatten(2).permute(2, 0, 1)

        centres = [
            torch.arange(n) * _STRIDE + (WINDOW - size) / 2 for n, size in zip(power.shape, plane.shape, strict=False)
        ]
        self.places = by_cell(torch.stack(torch.meshgrid(*centres, indexing="ij"), -1)[..., None])[..., 0]
        strength = power.mean((2, 3), keepdim=True) + 3 * noise.mean()  # One busy window must not rule its cell.
        self._set_model(by_cell(power / strength), by_cell(noise / strength), highest)
        echoes = torch.fft.irfft(torch.fft.rfft(taper, 2 * WINDOW).abs().square())
        echoes = echoes[steps.abs() * WINDOW // (2 * bins)] / echoes[0]
        self._leakage = echoes[:, None] * echoes

    def _set_model(self, power: Tensor, noise: Tensor, highest: float) -> None:
        """Each cell's scene has a smooth spectrum of its own, by radius and by direction."""
        radius, angle = self._down[:, None].hypot(self._across), self._down[:, None].atan2(self._across)
        shows = (1 - noise / functional.avg_pool2d(power, 3, 1, 1, count_include_pad=False)).clamp(min=0)
        is_used = (radius > 1.5 / WINDOW) & (radius < highest)
        self._weights = (shows * is_used * (_FULL_WEIGHT / radius.clamp(min=_FULL_WEIGHT)).sqrt()).flatten(1)
        waves = [wave(2 * k * angle) / (2 * k) for k in range(1, _HARMONICS + 1) for wave in (torch.cos, torch.sin)]
        terms = torch.stack([torch.ones_like(radius), (radius + 0.01).log(), 20 * radius**2, *waves], -1)
        terms = terms.flatten(0, 1) * self._weights[..., None]
        root = torch.linalg.cholesky(terms.mT @ terms + torch.eye(terms.shape[-1]))
        self._scenes = torch.linalg.solve_triangular(root, terms.mT, upper=False)
        self._seen = ((power - noise).clamp(min=0) + noise / 2 + 1e-12).log().flatten(1)

    def misfits(self, shifts: Tensor) -> Tensor:
        """For each path, from its (down, right) shifts by path, cell and instant. A mirrored path does as well."""
        down, across = 2 * math.pi * shifts[..., :1] * self._down, 2 * math.pi * shifts[..., 1:] * self._across
        rows, cosines, sines = torch.cat([down.cos(), down.sin()], -2).mT, across.cos(), across.sin()
        real, imaginary = rows @ torch.cat([cosines, -sines], -2), rows @ torch.cat([sines, cosines], -2)
        power = (real.square() + imaginary.square()) / shifts.shape[-2] ** 2
        leaked = torch.fft.rfft2(torch.fft.irfft2(power) * self._leakage).real.clamp(min=0)
        misfit = ((self._seen - (leaked + _SHALLOWEST).log().flatten(-2)) * self._weights).permute(1, 2, 0)
        return misfit.square().sum((0, 1)) - (self._scenes @ misfit).square().sum((0, 1))
