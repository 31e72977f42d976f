"""An image's power spectrum, averaged over lateral directions, and the spectrum that a blur model predicts for it."""

from typing import NamedTuple

import numpy as np
from scipy import fft, signal

from restoration.psf.shapes import Array

_MOST_RINGS = 64  # Lateral frequencies up to the Nyquist limit are grouped into at most this many rings.
_LOWEST_CYCLES = 4  # Fewer cycles than this across the image show the taper and the sample's outline, not the blur.
_LATERAL_TAPER = 0.5  # The share of each side that Tukey's window tapers.


class Periodogram(NamedTuple):
    """The mean power by axial frequency and lateral ring. White noise of variance v has the power v everywhere."""

    power: Array  # Its shape is (planes // 2 + 1, rings).
    counts: Array  # The number of Fourier coefficients behind each value.
    frequencies: Array  # Each ring's radius, in cycles per pixel.
    axial_taper: Array  # The window that the planes were multiplied by. Its squares sum to 1.

    @classmethod
    def of(cls, stack: Array) -> "Periodogram":
        """Return the periodogram of a (depth, height, width) array that has no missing pixels."""
        depth, height, width = stack.shape
        axial = signal.windows.hann(depth + 2)[1:-1]
        lateral = np.outer(*(signal.windows.tukey(size, _LATERAL_TAPER) for size in (height, width)))
        axial, lateral = axial / np.linalg.norm(axial), lateral / np.linalg.norm(lateral)
        level = np.average(stack.reshape(depth, -1), 1, lateral.ravel())[:, None, None]
        power = np.abs(fft.rfftn((stack - level) * lateral * axial[:, None, None])) ** 2
        power = (power + power[-np.arange(depth)])[: depth // 2 + 1] / 2

        down, across = np.abs(fft.fftfreq(height))[:, None], fft.rfftfreq(width)
        radii, side = np.hypot(down, across), min(height, width)
        # The axes are left out, because a camera's stripes and a scanner's lines put their power there.
        is_used = (radii * side >= _LOWEST_CYCLES) & (down * height > 1.5) & (across * width > 1.5)
        _, ring, counts = np.unique(
            (radii[is_used] * min(2 * _MOST_RINGS, side)).astype(int), return_inverse=True, return_counts=True
        )
        means = np.array([np.bincount(ring, plane[is_used]) for plane in power]) / counts
        multiplicity = np.where(2 * np.arange(len(power)) % depth == 0, 1, 2)
        return cls(
            means, np.outer(multiplicity, counts).astype(float), np.bincount(ring, radii[is_used]) / counts, axial
        )

    def deviations(self, expected: Array, tolerance: float) -> Array:
        """Return how far each value is from the expected one, in standard deviations, by Whittle's likelihood.

        No model of a scene is exact, so a relative error of `tolerance` is added to that which chance gives.
        """
        ratios = self.power / expected
        deviance = 2 * (ratios - 1 - np.log(ratios)).clip(0) / (1 / self.counts + tolerance**2)
        return np.asarray(np.sign(ratios - 1) * np.sqrt(deviance))

    def as_observed(self, power: Array) -> Array:
        """Return what this periodogram would show for a true power on a finer axial grid, from frequency 0 to ½.

        A stack has few planes, so its taper leaks much power between axial frequencies.
        """
        depth = len(self.axial_taper)
        if depth == 1:
            return power
        covariance = fft.irfft(power, axis=0)[:depth]
        covariance *= np.correlate(self.axial_taper, self.axial_taper, "full")[depth - 1 :, None]
        return np.asarray(2 * fft.rfft(covariance, axis=0).real - covariance[0])
