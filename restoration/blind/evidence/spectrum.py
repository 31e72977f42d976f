"""Measures how well a blur explains a picture's power spectrum.

The spectrum is modelled as scene(f)·blur(f) + noise(f), where smooth spectra of the scene and the noise are fitted anew
for each blur. So only a blur's zeros, its dark stripes and rings, count in its favour: a smooth decay could be the
scene's own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from restoration.blind.budget import MIN_SIDE, TRIAL_SIDE
from restoration.blind.constants import MAX_ITERATIONS
from restoration.psf.shapes import Array

LEAKAGE = 0.03  # Fraction of the power. The window and an imperfect kernel fill the blur's zeros by this much.
OUTLIER = 5  # Ratio. A frequency with more power than this over the model belongs to a pattern, and counts less.
_MAX_FREQUENCY = 0.35  # Cycles per pixel. Higher frequencies hold only noise and the camera's processing.
_DAMPING = 0.1  # Added to the Fisher information, so that terms which the data do not constrain stay put.
_TOLERANCE = 1e-4  # Nats per frequency. A fit ends when a step gains less, which is far below any decision's margin.


class Fit(NamedTuple):
    """The fitted power of the scene and of the noise at each used frequency, and the cost that remains."""

    cost: float
    scene: Array
    noise: Array


def frequencies(side: int) -> list[Array]:
    """Return the upward and the rightward frequency of each entry of a real FFT, in cycles per pixel."""
    return list(np.broadcast_arrays(-fft.fftfreq(side)[:, None], fft.rfftfreq(side)))


def _welch(image: Array, side: int) -> Array:
    """Return the power spectrum by Welch's method. It averages the Laplacian's, which leaks less."""
    image = ndimage.laplace(image)
    from_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / (side / 3), 1)) ** 2
    tops, lefts = (np.linspace(0, size - side, math.ceil(2 * size / side) - 1).astype(int) for size in image.shape)
    patches = np.array([image[top : top + side, left : left + side] for top in tops for left in lefts])
    power = (np.abs(fft.rfft2(patches * np.outer(taper, taper))) ** 2).mean(0)
    response = sum(4 * np.sin(np.pi * f) ** 2 for f in frequencies(side))
    return power / np.maximum(response, 1e-3) ** 2


def spectrum_of(plane: Tensor) -> "Spectrum | None":
    """Return the spectrum of a (height, width) image, or None if the image is too small or blank."""
    side = min(TRIAL_SIDE, *plane.shape) // 2 * 2
    if side < MIN_SIDE:
        return None
    power = _welch(plane.cpu().double().numpy(), side)
    return Spectrum(power, side) if power.min() > 0 else None


class Spectrum:
    """A picture's power spectrum. Its methods take a blur as its power at each of the (up, right) `frequency` pairs."""

    def __init__(self, power: Array, side: int) -> None:
        self.power, self.side = power, side
        up, right = frequencies(side)
        radius = np.hypot(up, right)
        # The taper makes neighbouring frequencies alike, so in a large spectrum every other one is skipped.
        is_counted = (np.indices(radius.shape).sum(0) % 2 == 0) | (side < TRIAL_SIDE)
        used = self._used = (radius > 3 / side) & (radius < _MAX_FREQUENCY) & is_counted
        self._power, self.frequency, self.radius = power[used], np.stack([up[used], right[used]], 1), radius[used]
        self._weights = np.minimum(1, 0.1 / self.radius)
        log_radius, angle = np.log(self.radius / 0.1), np.arctan2(up, right)[used]
        # Straight edges are mostly vertical or horizontal, which adds power along the two axes. So do JPEG's blocks.
        axes = [np.exp(-((f * side / 1.5) ** 2)) for f in self.frequency.T]
        waves = [wave(k * angle) for k in (2, 4) for wave in (np.cos, np.sin)]
        self._scene_terms = np.stack([*(log_radius**k for k in range(4)), *waves, *axes]).T
        # Compression and demosaicing leave noise that is not white, and more of it than the highest frequencies show.
        inwards = 1 - self.radius / _MAX_FREQUENCY
        self._noise_terms = np.stack([inwards**0, inwards, inwards**2, sum(axes)]).T
        self._root_weights = np.sqrt(self._weights)
        terms = self._scene_terms.T, self._noise_terms.T
        self._weighted_terms = [(one * self._root_weights).astype(np.float32) for one in terms]
        floor = np.log(np.median(self._power[inwards < 0.2]))
        start = np.concatenate([np.linalg.lstsq(self._scene_terms, np.log(self._power))[0], [floor, 0, 0, 0]])
        self._start = self._fisher_scoring(np.ones(()), start)
        self.unblurred = self._fit_of(np.ones(()), self._start)
        # This matrix maps a blur's log power to the change of the scene's terms that cancels its smooth decay.
        shows = self._weights * (self.unblurred.scene / (self.unblurred.scene + self.unblurred.noise)) ** 2
        weighted = self._scene_terms.T * shows
        self._compensation = -np.linalg.solve(weighted @ self._scene_terms + _DAMPING * np.eye(len(weighted)), weighted)

    def _spectra(self, coefficients: Array) -> tuple[Array, Array]:
        """Return the power of the scene and of the noise that these coefficients describe."""
        scene, noise = np.split(coefficients, [self._scene_terms.shape[1]])
        return np.exp(self._scene_terms @ scene), np.exp(self._noise_terms @ noise)

    def cost(self, blur_power: Array, scene: Array, noise: Array) -> float:
        """Return Whittle's negative log-likelihood, in nats per frequency."""
        model = scene * blur_power + noise
        return float(np.average(np.log(model) + self._power / model, weights=self._weights))

    def fit(self, blur_power: Array) -> Fit:
        """Return the spectra of the scene and the noise that best explain the picture under this blur."""
        start = self._start.copy()
        start[: len(self._compensation)] += self._compensation @ np.log(blur_power)
        return self._fit_of(blur_power, self._fisher_scoring(blur_power, start))

    def _fit_of(self, blur_power: Array, coefficients: Array) -> Fit:
        scene, noise = self._spectra(coefficients)
        return Fit(self.cost(blur_power, scene, noise), scene, noise)

    def _fisher_scoring(self, blur_power: Array, coefficients: Array) -> Array:
        """Improve the coefficients in place by damped Fisher scoring, and return them."""
        scene_terms, noise_terms = self._weighted_terms
        jacobian = np.empty((len(coefficients), len(self._power)), np.float32)  # Times the roots of the weights.
        for _ in range(MAX_ITERATIONS):
            scene, noise = self._spectra(coefficients)
            model = scene * blur_power + noise
            share = (noise / model).astype(np.float32)
            np.multiply(scene_terms, 1 - share, out=jacobian[: len(scene_terms)])
            np.multiply(noise_terms, share, out=jacobian[len(scene_terms) :])
            information = jacobian @ jacobian.T + _DAMPING * np.eye(len(coefficients))
            downhill = jacobian @ (self._root_weights * np.minimum(self._power / model - 1, 20)).astype(np.float32)
            step = np.linalg.solve(information, downhill)
            coefficients += step / max(1, np.abs(step).max() / 2)
            if step @ downhill < _TOLERANCE * self._weights.sum():
                break
        return coefficients

    def support(self, psf: Array) -> float:
        """Return the log-likelihood ratio of this kernel against no blur, in nats per frequency."""
        folds = math.ceil(max(psf.shape) / self.side)
        power = np.abs(fft.fft2(psf / psf.sum(), (folds * self.side,) * 2)[::folds, ::folds]) ** 2
        leaked = ndimage.gaussian_filter(power, self.side / 32, mode="wrap")
        power = ((1 - LEAKAGE) * power + LEAKAGE * leaked)[:, : self.side // 2 + 1][self._used]
        return self.unblurred.cost - self.fit(power + 1e-12).cost
