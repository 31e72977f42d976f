"""What is known of an image's noise. `restoration.noise.estimation` measures it."""

import math
from dataclasses import dataclass

import numpy as np

LUMA_WEIGHTS = (0.299, 0.587, 0.114)  # The shares of red, green and blue in the brightness, from ITU-R BT.601.
# The rows turn RGB into luma and two colour differences. They are orthonormal, so white noise stays white.
OPPONENT_COLOURS = [[3**-0.5] * 3, [2**-0.5, 0.0, -(2**-0.5)], [6**-0.5, -2 * 6**-0.5, 6**-0.5]]

# The edges of the frequency bands, in cycles a pixel, from the corner of the spectrum down by octaves.
BAND_EDGES = (math.sqrt(0.5), 0.5, 0.25, 0.125, 0.0625)
BAND_CENTRES = tuple(math.sqrt(high * low) for high, low in zip(BAND_EDGES, BAND_EDGES[1:], strict=False))
# Each band's share of the spectrum's area. The coarsest band stands for all frequencies below it too.
_BAND_AREAS = -np.diff([1, *(math.pi * edge**2 for edge in BAND_EDGES[1:-1]), 0])
MIDDLE_FREQUENCY = BAND_CENTRES[2]  # The eye sees grain best there, and a deblurring filter amplifies it most.


@dataclass(frozen=True)
class Spectrum:
    """A noise spectrum, as one level for each frequency band, the finest first.

    A band's level is the standard deviation of white noise that has the same power there. White noise therefore has
    equal levels. Demosaicing, smoothing, resampling and JPEG lower the fine bands and leave the coarse ones.
    """

    levels: tuple[float, ...]

    @classmethod
    def white(cls, sigma: float) -> "Spectrum":
        """Return the spectrum of noise that is independent from pixel to pixel."""
        return cls((sigma,) * len(BAND_CENTRES))

    @property
    def is_white(self) -> bool:
        """Whether neighbouring pixels have independent noise."""
        return len(set(self.levels)) == 1

    @property
    def sigma(self) -> float:
        """The standard deviation of one pixel's noise."""
        return math.sqrt(_BAND_AREAS @ np.square(self.levels))

    def level_at(self, frequency: np.ndarray | float) -> np.ndarray:
        """Return the level at radial frequencies in cycles a pixel, interpolated between the bands."""
        return np.asarray(np.interp(frequency, BAND_CENTRES[::-1], self.levels[::-1]))


@dataclass(frozen=True)
class NoiseModel:
    """An image's noise, in the image's own units.

    The spectra hold at a typical brightness. For RGB they refer to orthonormal opponent colours, so noise that is
    independent between the channels has the same levels in luma, in chroma and in each channel.
    """

    luma: Spectrum
    chroma: Spectrum | None = None  # Only RGB images have it.
    brightness: tuple[float, ...] = (0.0,)  # Pixel values, in rising order.
    gains: tuple[float, ...] = (1.0,)  # The noise at each of those values, over that of the spectra.
    # The luma of the smoothest blocks, with nothing taken off for the scene that they hold. Noise that an instrument
    # has filtered can fall as steeply as a scene does, and shows only here. It is None for a very small image.
    upper_bound: Spectrum | None = None

    @property
    def per_channel(self) -> Spectrum:
        """The spectrum of the noise in an average channel."""
        if self.chroma is None:
            return self.luma
        return Spectrum(tuple(np.sqrt((np.square(self.luma.levels) + 2 * np.square(self.chroma.levels)) / 3).tolist()))

    def gain_at(self, value: np.ndarray | float) -> np.ndarray:
        """Return the factor on the spectra at these pixel values."""
        return np.asarray(np.interp(value, self.brightness, self.gains))
