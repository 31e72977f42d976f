"""A straight motion, from the dark stripes that it leaves in the power spectrum.

The cepstrum proposes a few blurs, the spectrum's likelihood scores them, and the best is refined.
"""

import math

import numpy as np
from scipy import fft, ndimage, optimize

from restoration.choose.photo.blur.defocus import FIRST_RING, disk_power
from restoration.choose.photo.blur.spectrum import LEAKAGE, Spectrum, frequencies
from restoration.psf.shapes import Array

_SHORTEST, _CANDIDATES, _REFINED = 4, 10, 3
_LEAST_EVIDENCE = 0.004  # How much likelier, in nats a frequency, stripes must be than any rival.


def _cepstral_peaks(power: Array, side: int) -> list[Array]:
    """The (up, right) vectors at the deepest troughs of the cepstrum."""
    log_power = np.log(power)
    detail = log_power - ndimage.gaussian_filter(log_power, side / 24, mode=("wrap", "mirror"))
    cepstrum = fft.irfft2(detail * np.exp(-((np.hypot(*frequencies(side)) / 0.25) ** 2)), (side, side))
    down, right = np.meshgrid(*[fft.fftfreq(side, 1 / side)] * 2, indexing="ij")
    length = np.hypot(down, right)
    troughs = cepstrum == ndimage.minimum_filter(cepstrum, 3, mode="wrap")
    troughs &= (length >= _SHORTEST) & (length <= side / 3) & ((down < 0) | ((down == 0) & (right > 0)))
    deepest = np.argsort(cepstrum[troughs])[:_CANDIDATES]
    return list(np.stack([-down[troughs], right[troughs]], 1)[deepest])


def _envelope(spectrum: Spectrum, motion: Array) -> Array:
    """sinc², averaged over its stripes."""
    return 1 / (1 + 2 * (np.pi * spectrum.frequency @ motion) ** 2)


def _line_power(spectrum: Spectrum, motion: Array) -> Array:
    return (1 - LEAKAGE) * np.sinc(spectrum.frequency @ motion) ** 2 + LEAKAGE * _envelope(spectrum, motion)


def _cost(spectrum: Spectrum, motion: Array) -> float:
    return spectrum.fit(_line_power(spectrum, motion)).cost


def _rival_cost(spectrum: Spectrum, motion: Array) -> float:
    """The least of: no blur; the same fall without stripes; defocus, with its first ring near the first stripe."""
    disks = [disk_power(spectrum, FIRST_RING * ratio * math.hypot(*motion)) for ratio in (0.92, 1, 1.08)]
    return min(spectrum.unblurred.cost, *(spectrum.fit(rival).cost for rival in (_envelope(spectrum, motion), *disks)))


def _refined(spectrum: Spectrum, motion: Array) -> Array:
    for _ in range(2):
        motion = optimize.minimize(
            lambda trial, *fixed: spectrum.cost(_line_power(spectrum, trial), *fixed),
            motion,
            spectrum.fit(_line_power(spectrum, motion))[1:],
            "Nelder-Mead",
            options={"initial_simplex": motion + np.array([[0, 0], [0.5, 0], [0, 0.5]]), "xatol": 0.05},
        ).x
    return motion


def estimate_motion(spectrum: Spectrum) -> tuple[float, float] | None:
    """(length in pixels, degrees anticlockwise from the horizontal), or None if no such blur shows."""
    peaks = sorted(_cepstral_peaks(spectrum.power, spectrum.side), key=lambda peak: _cost(spectrum, peak))
    if not peaks:
        return None
    motion = min((_refined(spectrum, peak) for peak in peaks[:_REFINED]), key=lambda one: _cost(spectrum, one))
    length, degrees = math.hypot(*motion), round(math.degrees(math.atan2(*motion)), 1)
    if not (_rival_cost(spectrum, motion) - _cost(spectrum, motion) >= _LEAST_EVIDENCE and length < spectrum.side / 2):
        return None
    return round(length, 1), round(90 - (90 - degrees) % 180, 1)
