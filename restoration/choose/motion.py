"""Estimating a straight motion blur from the dark stripes that it leaves in the power spectrum.

The cepstrum proposes a few blurs. Each is scored by how likely the spectrum is under
scene(f)·sinc²(f·motion) + noise(f), with smooth spectra for scene and noise fitted to suit it. The best is refined.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage, optimize, special
from torch import Tensor

from restoration.arrays.missing import fill_missing

Array = NDArray[np.float64]

_WINDOW, _MOST_WINDOWS, _SMALLEST_IMAGE = 256, 5, 48
_SHORTEST, _CANDIDATES = 4, 10
_HIGHEST_FREQUENCY = 0.35
_LEAKAGE = 0.03  # The window and an imperfect line keep the stripes from being black.
_FIT_STEPS, _DAMPING = 12, 0.1
_LEAST_EVIDENCE = 0.004  # How much likelier, in nats a frequency, stripes must be than any rival.


def _power_spectrum(image: Array, side: int) -> Array:
    """Welch's average, of the Laplacian: its flatter spectrum leaks less."""
    image = ndimage.laplace(image)
    taper = (
        np.sin(np.pi * np.minimum(np.minimum(np.arange(side), np.arange(side)[::-1]) + 0.5, side / 3) * 1.5 / side) ** 2
    )
    tops, lefts = (
        np.linspace(0, size - side, min(math.ceil(2 * size / side) - 1, _MOST_WINDOWS)).astype(int)
        for size in image.shape
    )
    patches = np.array([image[top : top + side, left : left + side] for top in tops for left in lefts])
    power = (np.abs(fft.rfft2(patches * np.outer(taper, taper))) ** 2).mean(0)
    response = sum(4 * np.sin(np.pi * f) ** 2 for f in _frequencies(side))
    return power / np.maximum(response, 1e-3) ** 2


def _frequencies(side: int) -> list[Array]:
    """Cycles a pixel, upwards and to the right."""
    return list(np.broadcast_arrays(-fft.fftfreq(side)[:, None], fft.rfftfreq(side)))


def _cepstral_peaks(power: Array, side: int) -> list[Array]:
    """The (up, right) vectors at the deepest troughs of the cepstrum."""
    log_power = np.log(power)
    detail = log_power - ndimage.gaussian_filter(log_power, side / 24, mode=("wrap", "mirror"))
    cepstrum = fft.irfft2(detail * np.exp(-((np.hypot(*_frequencies(side)) / 0.25) ** 2)), (side, side))
    down, right = np.meshgrid(*[fft.fftfreq(side, 1 / side)] * 2, indexing="ij")
    length = np.hypot(down, right)
    troughs = cepstrum == ndimage.minimum_filter(cepstrum, 3, mode="wrap")
    troughs &= (length >= _SHORTEST) & (length <= side / 3) & ((down < 0) | ((down == 0) & (right > 0)))
    deepest = np.argsort(cepstrum[troughs])[:_CANDIDATES]
    return list(np.stack([-down[troughs], right[troughs]], 1)[deepest])


def _envelope(phase: Array) -> Array:
    """sinc², averaged over its stripes."""
    return 1 / (1 + 2 * (np.pi * phase) ** 2)


class _Likelihood:
    def __init__(self, power: Array, side: int) -> None:
        up, right = _frequencies(side)
        radius = np.hypot(up, right)
        used = (radius > 3 / side) & (radius < _HIGHEST_FREQUENCY)
        self._power, self._frequency = power[used], np.stack([up[used], right[used]], 1)
        self._weights = np.minimum(1, 0.1 / radius[used])
        log_radius, angle = np.log(radius[used] / 0.1), np.arctan2(up, right)[used]
        # Straight edges in a scene are mostly upright or level, and light up the two axes. So do JPEG's blocks.
        axes = [np.exp(-((f * side / 1.5) ** 2)) for f in self._frequency.T]
        waves = [wave(k * angle) for k in (2, 4) for wave in (np.cos, np.sin)]
        self._scene_terms = np.stack([*(log_radius**k for k in range(4)), *waves, *axes], 1)
        # Compression and demosaicing leave noise that is not white, and more of it than the highest frequencies show.
        inwards = 1 - radius[used] / _HIGHEST_FREQUENCY
        self._noise_terms = np.stack([inwards**0, inwards, inwards**2, sum(axes)], 1)
        floor = np.log(np.median(self._power[inwards < 0.2]))
        self._start = np.concatenate([np.linalg.lstsq(self._scene_terms, np.log(self._power))[0], [floor, 0, 0, 0]])

    def blur_power(self, motion: Array) -> Array:
        phase = self._frequency @ motion
        return (1 - _LEAKAGE) * np.sinc(phase) ** 2 + _LEAKAGE * _envelope(phase)

    def rivals(self, motion: Array) -> list[Array]:
        """No blur; the same fall without stripes; and defocus, with its first dark ring near the first stripe."""
        rings = [3.83 * ratio * np.hypot(*self._frequency.T) * math.hypot(*motion) for ratio in (0.92, 1, 1.08)]
        discs = [(1 - _LEAKAGE) * (2 * special.j1(r) / r) ** 2 + _LEAKAGE / (1 + r**3 / 2) for r in rings]
        return [np.ones(()), _envelope(self._frequency @ motion), *discs]

    def _spectra(self, coefficients: Array) -> tuple[Array, Array]:
        """Those of the scene and of the noise."""
        scene, noise = np.split(coefficients, [self._scene_terms.shape[1]])
        return np.exp(self._scene_terms @ scene), np.exp(self._noise_terms @ noise)

    def cost(self, blur_power: Array, scene: Array, noise: Array) -> float:
        """Whittle's negative log-likelihood, a frequency."""
        model = scene * blur_power + noise
        return float(np.average(np.log(model) + self._power / model, weights=self._weights))

    def fit(self, blur_power: Array) -> tuple[float, Array, Array]:
        """The cost, and the spectra of scene and noise that give it, by damped Fisher scoring."""
        coefficients = self._start.copy()
        coefficients[0] -= np.log(blur_power).mean()
        for _ in range(_FIT_STEPS):
            scene, noise = self._spectra(coefficients)
            model = scene * blur_power + noise
            share = (noise / model)[:, None]
            slopes = np.hstack([self._scene_terms * (1 - share), self._noise_terms * share])
            weighted = slopes.T * self._weights
            information = weighted @ slopes + _DAMPING * np.eye(len(coefficients))
            step = np.linalg.solve(information, weighted @ np.minimum(self._power / model - 1, 20))
            coefficients += step / max(1, np.abs(step).max() / 2)
        scene, noise = self._spectra(coefficients)
        return self.cost(blur_power, scene, noise), scene, noise

    def refine(self, motion: Array) -> tuple[float, Array]:
        for _ in range(2):
            spectra = self.fit(self.blur_power(motion))[1:]
            simplex = motion + np.array([[0, 0], [0.5, 0], [0, 0.5]])
            motion = optimize.minimize(
                lambda trial, *fixed: self.cost(self.blur_power(trial), *fixed),
                motion,
                spectra,
                "Nelder-Mead",
                options={"initial_simplex": simplex, "xatol": 0.05},
            ).x
        return self.fit(self.blur_power(motion))[0], motion


def estimate_motion(observed: Tensor) -> tuple[float, float] | None:
    """(length in pixels, degrees anticlockwise from the horizontal), or None if no such blur shows."""
    image = fill_missing(observed).mean((0, 1)).cpu().double().numpy()
    side = min(_WINDOW, *image.shape) // 2 * 2
    if side < _SMALLEST_IMAGE:
        return None
    power = _power_spectrum(image, side)
    if not power.min() > 0:
        return None
    likelihood = _Likelihood(power, side)
    candidates = sorted(_cepstral_peaks(power, side), key=lambda peak: likelihood.fit(likelihood.blur_power(peak))[0])
    if not candidates:
        return None
    cost, motion = min(map(likelihood.refine, candidates[:3]), key=lambda scored: scored[0])
    length, degrees = math.hypot(*motion), round(math.degrees(math.atan2(*motion)), 1)
    evidence = min(likelihood.fit(rival)[0] for rival in likelihood.rivals(motion)) - cost
    if not (evidence >= _LEAST_EVIDENCE and length < side / 2):
        return None
    return round(length, 1), round(90 - (90 - degrees) % 180, 1)
