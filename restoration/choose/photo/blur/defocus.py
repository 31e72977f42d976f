"""A defocus disk, from the dark rings that it leaves in the power spectrum."""

import numpy as np
from scipy import special

from restoration.choose.photo.blur.spectrum import LEAKAGE, Spectrum
from restoration.psf.shapes import Array, disk

FIRST_RING = 0.61  # Its frequency, times the disk's radius.
_SMALLEST_RADIUS, _RADII, _CANDIDATES = 1.7, 160, 3
_NEAR_HINT, _NUDGES = (0.8, 0.9, 1, 1.1), (0.04, 0.02, 0.01)


def _envelope(phase: Array) -> Array:
    """The disk's power, averaged over its rings."""
    return 1 / (1 + phase**3 / 2)


def disk_power(spectrum: Spectrum, radius: float) -> Array:
    phase = 2 * np.pi * radius * spectrum.radius
    return (1 - LEAKAGE) * (2 * special.j1(phase) / phase) ** 2 + LEAKAGE * _envelope(phase)


def estimate_radius(spectrum: Spectrum, hint: float) -> float:
    """Of the disk that explains the spectrum best, whether or not it explains it well. It may be near `hint`."""
    from scipy import signal  # It takes a second to import.

    _, scene, noise = spectrum.unblurred
    radii = np.geomspace(_SMALLEST_RADIUS, spectrum.side / 7, _RADII)
    # The unblurred fit has taken up the disk's smooth fall, so only the rings are laid over it.
    costs = np.array(
        [
            spectrum.cost(disk_power(spectrum, r) / _envelope(2 * np.pi * r * spectrum.radius), scene, noise)
            for r in radii
        ]
    )
    troughs, shapes = signal.find_peaks(-costs, prominence=0)
    deepest = radii[troughs[np.argsort(-shapes["prominences"])[:_CANDIDATES]]]
    hinted = np.unique((hint * np.array(_NEAR_HINT)).clip(radii[0], radii[-1]))
    evidence = {radius: spectrum.evidence(disk(radius)) for radius in (*deepest, *hinted)}
    for nudge in _NUDGES:
        best = max(evidence, key=evidence.__getitem__)
        evidence |= {radius: spectrum.evidence(disk(radius)) for radius in (best * (1 - nudge), best * (1 + nudge))}
    return round(float(max(evidence, key=evidence.__getitem__)), 2)
