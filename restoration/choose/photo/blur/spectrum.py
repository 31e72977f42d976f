"""How well a blur explains a picture's power spectrum.

The spectrum is modelled as scene(f)·blur(f) + noise(f), with smooth spectra for scene and noise fitted to suit the
blur. So only a blur's dark stripes and rings count in its favour: a smooth fall could be the scene's own.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from restoration.psf.shapes import Array

SMALLEST_IMAGE = 48
LEAKAGE = 0.03  # The window and an imperfect PSF keep the stripes from being black.
_WINDOW, _MOST_WINDOWS = 256, 5
_HIGHEST_FREQUENCY = 0.35
_MOST_STEPS, _DAMPING, _FITTED = 30, 0.1, 1e-4  # The last is the gain in cost that is not worth a step.


class Fit(NamedTuple):
    cost: float
    scene: Array
    noise: Array


def frequencies(side: int) -> list[Array]:
    """Cycles a pixel, upwards and to the right."""
    return list(np.broadcast_arrays(-fft.fftfreq(side)[:, None], fft.rfftfreq(side)))


def _welch(image: Array, side: int) -> Array:
    """The average is of the Laplacian, whose flatter spectrum leaks less."""
    image = ndimage.laplace(image)
    from_edge = np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5
    taper = np.sin(np.pi / 2 * np.minimum(from_edge / (side / 3), 1)) ** 2
    tops, lefts = (
        np.linspace(0, size - side, min(math.ceil(2 * size / side) - 1, _MOST_WINDOWS)).astype(int)
        for size in image.shape
    )
    patches = np.array([image[top : top + side, left : left + side] for top in tops for left in lefts])
    power = (np.abs(fft.rfft2(patches * np.outer(taper, taper))) ** 2).mean(0)
    response = sum(4 * np.sin(np.pi * f) ** 2 for f in frequencies(side))
    return power / np.maximum(response, 1e-3) ** 2


def spectrum_of(image: Array) -> "Spectrum | None":
    """None for a picture that is too small or too blank to have one."""
    side = min(_WINDOW, *image.shape) // 2 * 2
    if side < SMALLEST_IMAGE:
        return None
    power = _welch(image, side)
    return Spectrum(power, side) if power.min() > 0 else None


class Spectrum:
    """A blur is given by its power at each of `frequency`."""

    def __init__(self, power: Array, side: int) -> None:
        self.power, self.side = power, side
        up, right = frequencies(side)
        radius = np.hypot(up, right)
        used = self._used = (radius > 3 / side) & (radius < _HIGHEST_FREQUENCY)
        self._power, self.frequency, self.radius = power[used], np.stack([up[used], right[used]], 1), radius[used]
        self._weights = np.minimum(1, 0.1 / self.radius)
        log_radius, angle = np.log(self.radius / 0.1), np.arctan2(up, right)[used]
        # Straight edges in a scene are mostly upright or level, and light up the two axes. So do JPEG's blocks.
        axes = [np.exp(-((f * side / 1.5) ** 2)) for f in self.frequency.T]
        waves = [wave(k * angle) for k in (2, 4) for wave in (np.cos, np.sin)]
        self._scene_terms = np.stack([*(log_radius**k for k in range(4)), *waves, *axes]).T
        # Compression and demosaicing leave noise that is not white, and more of it than the highest frequencies show.
        inwards = 1 - self.radius / _HIGHEST_FREQUENCY
        self._noise_terms = np.stack([inwards**0, inwards, inwards**2, sum(axes)]).T
        floor = np.log(np.median(self._power[inwards < 0.2]))
        start = np.concatenate([np.linalg.lstsq(self._scene_terms, np.log(self._power))[0], [floor, 0, 0, 0]])
        self._start = self._scored(np.ones(()), start)
        self.unblurred = self._fit_of(np.ones(()), self._start)
        # Takes the logarithm of a blur's power to the scene's terms that undo its smooth fall, where the scene shows.
        shows = self._weights * (self.unblurred.scene / (self.unblurred.scene + self.unblurred.noise)) ** 2
        weighted = self._scene_terms.T * shows
        self._undoing = -np.linalg.solve(weighted @ self._scene_terms + _DAMPING * np.eye(len(weighted)), weighted)

    def _spectra(self, coefficients: Array) -> tuple[Array, Array]:
        """Those of the scene and of the noise."""
        scene, noise = np.split(coefficients, [self._scene_terms.shape[1]])
        return np.exp(self._scene_terms @ scene), np.exp(self._noise_terms @ noise)

    def cost(self, blur_power: Array, scene: Array, noise: Array) -> float:
        """Whittle's negative log-likelihood, a frequency."""
        model = scene * blur_power + noise
        return float(np.average(np.log(model) + self._power / model, weights=self._weights))

    def fit(self, blur_power: Array) -> Fit:
        """The spectra of scene and noise that suit this blur best."""
        start = self._start.copy()
        start[: len(self._undoing)] += self._undoing @ np.log(blur_power)
        return self._fit_of(blur_power, self._scored(blur_power, start))

    def _fit_of(self, blur_power: Array, coefficients: Array) -> Fit:
        scene, noise = self._spectra(coefficients)
        return Fit(self.cost(blur_power, scene, noise), scene, noise)

    def _scored(self, blur_power: Array, coefficients: Array) -> Array:
        """Improved in place, by damped Fisher scoring."""
        for _ in range(_MOST_STEPS):
            scene, noise = self._spectra(coefficients)
            model = scene * blur_power + noise
            share = noise / model
            slopes = np.vstack([self._scene_terms.T * (1 - share), self._noise_terms.T * share])
            weighted = slopes * self._weights
            information = weighted @ slopes.T + _DAMPING * np.eye(len(coefficients))
            downhill = weighted @ np.minimum(self._power / model - 1, 20)
            step = np.linalg.solve(information, downhill)
            coefficients += step / max(1, np.abs(step).max() / 2)
            if step @ downhill < _FITTED * self._weights.sum():
                break
        return coefficients

    def evidence(self, psf: Array) -> float:
        """How much likelier this PSF makes the spectrum than no blur does, in nats a frequency."""
        folds = math.ceil(max(psf.shape) / self.side)
        power = np.abs(fft.fft2(psf / psf.sum(), (folds * self.side,) * 2)[::folds, ::folds]) ** 2
        leaked = ndimage.gaussian_filter(power, self.side / 32, mode="wrap")
        power = ((1 - LEAKAGE) * power + LEAKAGE * leaked)[:, : self.side // 2 + 1][self._used]
        return self.unblurred.cost - self.fit(power + 1e-12).cost
