"""Computing a microscope's PSF for an ideal objective and randomly oriented dyes. Lengths are in µm."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from restoration.errors import InputError
from restoration.psf.diffraction import Lens
from restoration.psf.shapes import Array

_USUAL_INDEX = ((0.95, 1.0), (1.27, 1.333), (math.inf, 1.518))  # Air, water and oil, each up to an NA.
_WAVELENGTHS, _WIDEST_PINHOLE, _DEEPEST = (200, 2000), 20, 2000  # These limits are in nm, Airy units and µm.
_EXCITATION = 0.92  # The ratio of the excitation wavelength to the emission wavelength, for common dyes.
_SUBPIXELS = 5  # A coarse pixel's light is summed over this many samples along each side.
# The PSF's extent from its centre: axially in depths of field, laterally in Airy radii, and at most in voxels.
_WIDEFIELD_DEPTHS, _SECTIONED_DEPTHS, _AIRY_RADII = 12, 2.5, 5
_MOST_PLANES, _MOST_PIXELS = 32, 64
_WIDEST_CONE = 1.2  # Most of a high-NA objective's light stays within a cone with this tangent.
_FINEST_STEP = 0.02  # Pixels smaller than this share of the Airy radius suggest a wrong unit.
_NODE_APART = 0.25  # A field over depth gets one node for each such relative change in the PSF,
_MOST_NODES = 5  # up to this many.


@dataclass(frozen=True)
class Optics:
    """A microscope's settings. `mode` is widefield, confocal, two-photon or light-sheet, and `aperture` is the NA."""

    mode: str
    aperture: float
    nanometres: float  # The emission's wavelength; for two-photon, the excitation's.
    index: float  # The refractive index of the immersion medium.
    sample: float | None = None  # The refractive index of the sample, if it differs.
    depth: float = 0.0  # The first plane's depth under the cover glass.
    pinhole: float = 1.0  # The pinhole's diameter in Airy units.
    sheet: float | None = None  # The light sheet's full width at half maximum.
    may_be_confocal: bool = False  # The file does not name the mode, so the image is to decide.

    @property
    def spec(self) -> str:
        """Return the text that asks for these optics as a PSF."""
        usual = Optics(self.mode, 0, 0, 0)
        named = [
            name for name in ("sample", "depth", "pinhole", "sheet") if getattr(self, name) != getattr(usual, name)
        ]
        extras = "".join(f",{name}={getattr(self, name):g}" for name in named)
        return f"{self.mode}:{self.aperture:g},{self.nanometres:g},{self.index:g}{extras}"

    @property
    def airy(self) -> float:
        """Return the radius of the Airy disk."""
        return 0.61 * self.nanometres / 1000 / self.aperture

    def _lens(self, share: float = 1.0) -> Lens:
        return Lens(self.aperture, share * self.nanometres / 1000, self.index, self.sample or self.index, self.depth)

    def nyquist(self) -> tuple[float, float]:
        """Return the longest axial and lateral steps that sample a widefield image fully."""
        return self._lens().depth_of_field / 2, self.airy / 2.44

    def over_depth(self, spacing: Sequence[float], planes: int) -> list[Array]:
        """Return the PSFs at depths that are evenly spread over a stack, or a single PSF if they would be alike."""
        first = self.weights(spacing)
        if self.sample in (None, self.index) or len(spacing) < 3 or planes < 2:
            return [first]
        # In a sample of another refractive index, the focus moves by a different distance than the stage.
        span = (planes - 1) * spacing[0] * (self.sample or 0) / self.index

        def at(share: float) -> Array:
            weights = replace(self, depth=self.depth + share * span).weights(spacing)
            return weights / weights.sum()

        first, last = first / first.sum(), at(1)
        steps = min(round(float(np.linalg.norm(last - first) / np.linalg.norm(last)) / _NODE_APART), _MOST_NODES - 1)
        return [first, *(at(step / steps) for step in range(1, steps)), last] if steps else [at(0.5)]

    def _reach(self) -> float:
        """Return the PSF's axial extent. It does not depend on `depth`, so that a stack's PSFs have one shape."""
        depths = min(_SECTIONED_DEPTHS * max(self.pinhole, 1 if self.sample is None else 2), _WIDEFIELD_DEPTHS)
        reach = self._lens().depth_of_field * (
            _WIDEFIELD_DEPTHS if self.mode in ("widefield", "light-sheet") else depths
        )
        return min(reach, 1.3 * self.sheet) if self.sheet else reach

    def weights(self, spacing: Sequence[float]) -> Array:
        """Return the PSF for voxels of (z, y, x) or pixels of (y, x) µm, integrated over each pixel and centred."""
        *depth_step, down, across = spacing
        airy = self.airy
        if not _FINEST_STEP * airy <= min(down, across) <= 1e3 * airy:
            raise InputError(
                f"pixels of {across:g} µm do not suit optics that resolve {airy:.2g} µm; give spacing in µm"
            )
        planes = min(math.ceil(self._reach() / depth_step[0]), _MOST_PLANES) if depth_step else 0
        defocus = np.arange(-planes, planes + 1) * (depth_step[0] if depth_step else 0.0)
        slope = min(math.tan(math.asin(self.aperture / self.index)), _WIDEST_CONE)
        cone = slope * defocus[-1] if self.mode in ("widefield", "light-sheet") else airy * max(self.pinhole - 1, 0)
        half = [min(math.ceil((_AIRY_RADII * airy + cone) / step), _MOST_PIXELS) for step in (down, across)]
        parts = [1 if step < airy / 8 else _SUBPIXELS for step in (down, across)]
        rows, columns = (
            (np.arange((2 * count + 1) * part) - ((2 * count + 1) * part - 1) / 2) * step / part
            for count, step, part in zip(half, (down, across), parts, strict=True)
        )
        is_even = self.sample in (None, self.index)  # Then the PSF is symmetric, and half is computed.
        light = self._light(np.hypot(rows[:, None], columns), defocus[planes if is_even else 0 :].astype(float))
        light = light.reshape(len(light), 2 * half[0] + 1, parts[0], 2 * half[1] + 1, parts[1]).sum((2, 4))
        return light[0] if not depth_step else np.concatenate([light[:0:-1], light]) if is_even else light

    def _light(self, radii: Array, defocus: Array) -> Array:
        """Return the detected intensity at these radii, with a first axis for the defocus."""
        stage = defocus + self._lens().focus()
        light = self._lens().intensity(radii, stage)
        if self.mode == "confocal":
            from scipy.signal import fftconvolve  # SciPy is slow to import.

            pinhole = (radii <= max(self.pinhole * self.airy, radii.min()))[None].astype(float)
            return fftconvolve(light, pinhole, "same", (1, 2)).clip(0) * self._lens(_EXCITATION).intensity(radii, stage)
        if self.sheet:
            return light * 0.5 ** ((2 * defocus / self.sheet) ** 2)[:, None, None]
        return light**2 if self.mode == "two-photon" else light


def make_optics(mode: str, aperture: float, nanometres: float, index: float | None = None, **more: float) -> Optics:
    """Return checked optics, with the usual immersion for the NA if none is given. Bad values raise `ValueError`."""
    index = index or next(usual for largest, usual in _USUAL_INDEX if aperture <= largest)
    optics = Optics(mode, aperture, nanometres, index, **more)  # type: ignore[arg-type]
    rules = {
        f"the immersion's index ({index:g}) must be from 1 to 2, and above the NA ({aperture:g})": 1 <= index <= 2
        and aperture < index,
        "the wavelength must be in nm, from {} to {}".format(*_WAVELENGTHS): _WAVELENGTHS[0]
        <= nanometres
        <= _WAVELENGTHS[1],
        "the sample's index must be from 1 to 2": optics.sample is None or 1 <= optics.sample <= 2,
        f"the depth must be in µm, from 0 to {_DEEPEST}": 0 <= optics.depth <= _DEEPEST,
        "a depth needs the sample's index, such as sample=1.33": not optics.depth or optics.sample is not None,
        f"the pinhole must be in Airy units, above 0 and up to {_WIDEST_PINHOLE}": 0
        < optics.pinhole
        <= _WIDEST_PINHOLE,
        "it needs the sheet's full width at half maximum in µm, such as sheet=3": mode != "light-sheet"
        or (optics.sheet or 0) > 0,
    }
    for rule, holds in rules.items():
        if not holds:
            raise ValueError(rule)
    return optics


widefield, confocal = partial(make_optics, "widefield"), partial(make_optics, "confocal")
two_photon, light_sheet = partial(make_optics, "two-photon"), partial(make_optics, "light-sheet")
