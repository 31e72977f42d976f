"""Making correlated noise white, so that estimates which assume white noise can be trusted.

Demosaicing, resampling, JPEG and an instrument's own filters remove the finest noise and leave the coarser, which is
the very noise that deconvolution amplifies. Such an image looks nearly free of noise, so cross-validation picks far too
small a λ for it. Putting synthetic noise back into the finer bands gives a stand-in for the raw data. Parameters are
estimated on that stand-in, and are then applied to the image itself.
"""

import math

import numpy as np
from torch import Tensor

from restoration.arrays.noise import quantiles
from restoration.noise.model import BAND_CENTRES, NoiseModel

_PASSBAND = BAND_CENTRES[2]  # A typical PSF still passes this frequency, so its noise is amplified most.
_FALLING = 0.8  # Filtered noise has less than this share of its variance at the very finest scale. White noise has 1.
_SMALLEST = 8  # An image with fewer pixels across has no fifth differences to speak of.


def falls_at_nyquist(image: Tensor, axis: int) -> bool:
    """Return whether the spectrum along axis 2 or 3 is still falling at its end, where that of raw data is flat."""

    def variance(order: int) -> float:
        details = image.diff(n=order, dim=axis).diff(n=2, dim=5 - axis).abs()
        return quantiles(details, 0.5)[0] ** 2 / math.comb(2 * order, order)

    return min(image.shape[2:]) >= _SMALLEST and variance(5) < _FALLING * variance(2)


def has_scanner_noise(image: Tensor) -> bool:
    """Return whether the noise is correlated along the rows alone, as a scanning microscope's amplifier leaves it."""
    if min(image.shape[2:]) < _SMALLEST or falls_at_nyquist(image, 2):
        return False
    down, across = (quantiles(image.diff(n=5, dim=axis).abs(), 0.75)[0] ** 2 for axis in (2, 3))
    return across < _FALLING * down


def with_white_noise(image: Tensor, noise: NoiseModel) -> Tensor:
    """Return the image with seeded noise added, so that all fine frequencies have as much noise as the passband."""
    from scipy import fft  # SciPy is slow to import.

    spectrum, (height, width) = noise.per_channel, image.shape[2:]
    present = spectrum.level_at(np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width)))
    lacking = np.sqrt((spectrum.level_at(_PASSBAND) ** 2 - present**2).clip(0)).astype(np.float32)
    white = np.random.default_rng(0).standard_normal(image.shape, np.float32)
    added = fft.irfft2(fft.rfft2(white) * lacking, (height, width))
    return image + image.new_tensor(added * noise.gain_at(image.nan_to_num(0.0).cpu().numpy()))
