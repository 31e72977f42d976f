"""A microscope's PSF from its optics, by the vectorial integral of Richards and Wolf (1959).

The objective is ideal, the sample has the immersion's index, and the dyes point every way. Lengths are in µm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from restoration.errors import InputError
from restoration.psf.shapes import Array

_USUAL_INDEX = ((0.95, 1.0), (1.27, 1.333), (math.inf, 1.518))  # Up to each NA: air, water, oil.
_WAVELENGTHS = 200, 2000  # In nm.
_EXCITATION = 0.92  # Over the emission's wavelength, for common dyes.
_ANGLES, _SUBPIXELS = 400, 5
# How far the PSF is followed: in depths of field, in Airy radii, and at most in voxels.
_WIDEFIELD_DEPTHS, _CONFOCAL_DEPTHS, _AIRY_RADII = 12, 2.5, 5
_MOST_PLANES, _MOST_PIXELS = 32, 64
_WIDEST_CONE = 1.2  # The tangent within which most of a high-NA cone's light stays.
_FINEST_STEP = 0.02  # Of the Airy radius.


@dataclass(frozen=True)
class Optics:
    is_confocal: bool
    aperture: float
    nanometres: float  # The emission's wavelength.
    index: float  # The immersion's.

    @property
    def spec(self) -> str:
        return f"{'confocal' if self.is_confocal else 'widefield'}:{self.aperture:g},{self.nanometres:g},{self.index:g}"

    def weights(self, spacing: Sequence[float]) -> Array:
        """For voxels of (z, y, x) or pixels of (y, x), with the light summed over each pixel."""
        *depth_step, down, across = spacing
        wavelength = self.nanometres / 1000
        airy = 0.61 * wavelength / self.aperture
        if not _FINEST_STEP * airy <= min(down, across) <= 1e3 * airy:
            raise InputError(
                f"pixels of {across:g} µm do not suit optics that resolve {airy:.2g} µm; give spacing in µm"
            )
        cosine = math.sqrt(1 - (self.aperture / self.index) ** 2)
        reach = (_CONFOCAL_DEPTHS if self.is_confocal else _WIDEFIELD_DEPTHS) * wavelength / (self.index * (1 - cosine))
        planes = min(math.ceil(reach / depth_step[0]), _MOST_PLANES) if depth_step else 0
        defocus: Array = np.asarray(np.arange(planes + 1) * (depth_step[0] if depth_step else 0), np.float64)
        cone = 0 if self.is_confocal else min(self.aperture / self.index / cosine, _WIDEST_CONE) * defocus[-1]
        half = [min(math.ceil((_AIRY_RADII * airy + cone) / step), _MOST_PIXELS) for step in (down, across)]
        parts = [1 if step < airy / 8 else _SUBPIXELS for step in (down, across)]
        rows, columns = (
            (np.arange((2 * count + 1) * part) - ((2 * count + 1) * part - 1) / 2) * step / part
            for count, step, part in zip(half, (down, across), parts, strict=True)
        )
        radii = np.hypot(rows[:, None], columns)
        light = self._intensity(radii, defocus, wavelength, airy)
        if self.is_confocal:
            from scipy.signal import fftconvolve

            pinhole = (radii <= airy)[None].astype(float)  # One Airy unit across.
            light = fftconvolve(light, pinhole, "same", (1, 2)).clip(0)
            light *= self._intensity(radii, defocus, _EXCITATION * wavelength, airy)
        light = light.reshape(len(defocus), 2 * half[0] + 1, parts[0], 2 * half[1] + 1, parts[1]).sum((2, 4))
        return np.concatenate([light[:0:-1], light]) if depth_step else light[0]

    def _intensity(self, radii: Array, defocus: Array, wavelength: float, airy: float) -> Array:
        from scipy import special  # SciPy is slow to import.

        wavenumber = 2 * math.pi * self.index / wavelength
        angles = (np.arange(_ANGLES) + 0.5) / _ANGLES * math.asin(self.aperture / self.index)
        sin, cos = np.sin(angles), np.cos(angles)
        knots = np.linspace(0, radii.max(), min(math.ceil(30 * radii.max() / airy), 4000) + 2)
        phase = np.exp(1j * wavenumber * np.outer(defocus, cos)) * np.sqrt(cos) * sin
        argument = wavenumber * np.outer(sin, knots)
        zeroth, first = special.j0(argument), special.j1(argument)
        second = np.divide(2 * first, argument, np.ones_like(first), where=argument > 0) - zeroth
        fields = (phase * (1 + cos)) @ zeroth, math.sqrt(2) * (phase * sin) @ first, (phase * (1 - cos)) @ second
        return np.array([np.interp(radii, knots, profile) for profile in np.square(np.abs(fields)).sum(0)])


def make_optics(is_confocal: bool, aperture: float, nanometres: float, index: float | None = None) -> Optics:
    """Raises ValueError for numbers that no microscope has."""
    index = index or next(usual for largest, usual in _USUAL_INDEX if aperture <= largest)
    if not (1 <= index <= 2 and aperture < index):
        raise ValueError(f"the immersion's index ({index:g}) must be from 1 to 2, and above the NA ({aperture:g})")
    if not _WAVELENGTHS[0] <= nanometres <= _WAVELENGTHS[1]:
        raise ValueError("the wavelength must be in nm, from {} to {}".format(*_WAVELENGTHS))
    return Optics(is_confocal, aperture, nanometres, index)


def widefield(*numbers: float) -> Optics:
    return make_optics(False, *numbers)


def confocal(*numbers: float) -> Optics:
    return make_optics(True, *numbers)
