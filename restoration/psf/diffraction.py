"""The image of a point, computed by the vectorial diffraction integral of Richards and Wolf (1959).

A sample whose refractive index differs from the immersion's adds the phase of Gibson and Lanni (1992), and Fresnel's
losses. All lengths are in µm.
"""

import math
from typing import NamedTuple

import numpy as np

from restoration.psf.shapes import Array

_ANGLES, _MOST_ANGLES = 400, 6000  # The least and the greatest number of rays in the integral over the aperture.


class Lens(NamedTuple):
    """An ideal objective with that numerical aperture, imaging a point at one wavelength."""

    aperture: float
    wavelength: float
    immersion: float  # The refractive index of the immersion medium.
    sample: float  # The refractive index of the sample.
    depth: float  # The point's depth under the cover glass.

    @property
    def depth_of_field(self) -> float:
        """Return the distance along the axis from the focus to the first dark point."""
        return self.wavelength / (self.immersion - math.sqrt(self.immersion**2 - self.aperture**2))

    def _profiles(self, radii: Array, stage: Array) -> Array:
        """Return the intensity with shape (stage positions, radii)."""
        from scipy import special  # SciPy is slow to import.

        count = min(
            _ANGLES + round(20 * self.depth * abs(self.immersion - self.sample) / self.wavelength), _MOST_ANGLES
        )
        angles = (np.arange(count) + 0.5) / count * math.asin(self.aperture / self.immersion)
        sin, cos, wavenumber = np.sin(angles), np.cos(angles), 2 * math.pi / self.wavelength
        sin_in_sample = sin * self.immersion / self.sample
        cos_in_sample = np.sqrt(1 - sin_in_sample**2 + 0j)  # Past the critical angle, the light dies away with depth.
        # These are Fresnel's transmission coefficients for the s and p polarisations.
        across = 2 * self.immersion * cos / (self.immersion * cos + self.sample * cos_in_sample)
        along = 2 * self.immersion * cos / (self.sample * cos + self.immersion * cos_in_sample)
        path = self.sample * self.depth * cos_in_sample - self.immersion * np.outer(stage, cos)
        phase = np.exp(1j * wavenumber * path) * np.sqrt(cos) * sin
        argument = wavenumber * self.immersion * np.outer(sin, radii)
        zeroth, first = special.j0(argument), special.j1(argument)
        second = np.divide(2 * first, argument, np.ones_like(first), where=argument > 0) - zeroth
        fields = (
            (phase * (across + along * cos_in_sample)) @ zeroth,
            math.sqrt(2) * (phase * along * sin_in_sample) @ first,
            (phase * (across - along * cos_in_sample)) @ second,
        )
        return np.square(np.abs(fields)).sum(0)

    def focus(self) -> float:
        """Return how far the stage must move into the sample for the point to be at its brightest."""
        if self.sample == self.immersion or not self.depth:
            return self.depth
        paraxial = self.depth * self.immersion / self.sample
        stages = paraxial + np.linspace(-1, 1, 600) * (3 * abs(paraxial - self.depth) + self.depth_of_field)
        return float(stages[self._profiles(np.zeros(1), stages).argmax()])

    def intensity(self, radii: Array, stage: Array) -> Array:
        """Return the intensity at these distances from the axis, with a first axis for the stage's positions."""
        knots = np.linspace(
            0, radii.max(), min(math.ceil(30 * radii.max() * self.aperture / (0.61 * self.wavelength)), 4000) + 2
        )
        return np.array([np.interp(radii, knots, profile) for profile in self._profiles(knots, stage)])
