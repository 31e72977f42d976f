"""Refining a widefield microscope's nominal optics on a stack that it recorded.

The effective aperture is often below the engraved one, and the sample adds spherical aberration. Any part of the PSF
that is smooth in frequency looks just like a smoother sample, so only two features are used that no sample can imitate:

- The aperture sets the angle of the PSF's cone of haze, which shows as a sharp edge in the stack's spectrum.
- Spherical aberration shifts each frequency's phase. Fluorescence is made of bright peaks on a dark ground, so the
  stack is most skewed when those shifts are undone (minimum entropy deconvolution; Wiggins, 1978).

A confocal PSF has neither feature to a useful degree, and nor has a single plane.
"""

import functools
from dataclasses import replace

import numpy as np
from scipy import fft, ndimage, optimize, signal, special

from restoration.psf.kernel import ComputedPsf
from restoration.psf.optics import Optics
from restoration.psf.power_spectrum import Periodogram
from restoration.psf.shapes import Array

_FEWEST_PLANES, _FEWEST_PIXELS = 8, 48  # A smaller stack does not show either feature reliably.
_ABERRATIONS = np.linspace(-0.24, 0.24, 13)  # The changes of the spherical aberration that are tried, in waves.
_LEAST_SKEWNESS = 0.15  # Below this, the stack shows no peaks to go by.
_APERTURES = 0.7, 1.15  # The range of the aperture, as a share of the nominal one.
_UNDERESTIMATE = 1.8  # The skewness errs towards no aberration, by up to this factor. The spectrum settles its size.
_LEAST_GAIN = 0.04  # A setting is changed only if its criterion gets better by this share.
_TOLERANCE = 0.1  # The relative error with which the model of the scene's spectrum is expected to hold.
_RINGS_PER_PIXEL = 3  # The sampling of the PSF's radial profiles.
_BINS = 100  # The phase is tabulated at lateral frequencies this many to a cycle per pixel.


def refined(psf: ComputedPsf, stack: Array) -> Optics:
    """Return the PSF's optics with the changes that a (depth, height, width) stack clearly calls for, if any."""
    is_large = len(stack) >= _FEWEST_PLANES and min(stack.shape[1:]) >= _FEWEST_PIXELS
    if psf.optics.mode != "widefield" or not is_large or not (spread := np.ptp(stack)) > 0:
        return psf.optics
    stack = stack / spread
    return _likeliest(psf, stack, _aberration_by_skewness(psf, stack))


def _transfer(psf: ComputedPsf, optics: Optics, axial: Array, lateral: Array) -> Array:
    """Return the complex OTF of other optics at the PSF's voxels and extent, by axial and lateral frequency."""
    planes, radii = (
        np.arange(psf.shape[0]) - psf.centre[0],
        np.arange(_RINGS_PER_PIXEL * psf.centre[2]) / _RINGS_PER_PIXEL,
    )
    profiles = optics.profiles(radii * psf.spacing[2], (planes * psf.spacing[0]).astype(float))
    areas = np.maximum(radii, radii[1] / 12)  # The first is the trapezoidal rule's correction at the axis.
    by_plane = (profiles * areas) @ special.j0(2 * np.pi * np.outer(radii, lateral)) * np.sinc(lateral)
    return np.asarray(np.exp(-2j * np.pi * np.outer(axial, planes)) @ by_plane / (profiles @ areas).sum())


def _aberration_by_skewness(psf: ComputedPsf, stack: Array) -> float:
    """Return the further spherical aberration whose phase, once undone, leaves the most skewed detail. It may be 0."""
    spectrum, bins, grid = _whitened_spectrum(stack)
    axial, lateral = fft.fftfreq(grid[0]), np.arange(bins.max() + 1) / _BINS

    def skewness(change: float) -> float:
        optics = replace(psf.optics, spherical=psf.optics.spherical + change)
        undoing = np.exp(-1j * np.angle(_transfer(psf, optics, axial, lateral))).astype(np.complex64)
        detail = fft.irfftn(spectrum * undoing[:, bins], grid)
        squares = detail * detail
        return float((squares * detail).mean() / (squares.mean() ** 1.5 or 1))

    values = np.array([skewness(change) for change in _ABERRATIONS])
    best = int(values.argmax())
    is_clear = values[best] > max(_LEAST_SKEWNESS, (1 + _LEAST_GAIN) * values[len(values) // 2])
    if not is_clear or best in (0, len(values) - 1):
        return 0.0
    bend, slope, _ = np.polyfit(_ABERRATIONS[best - 1 : best + 2], values[best - 1 : best + 2], 2)
    return float(-slope / bend / 2)


def _whitened_spectrum(stack: Array) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """Return the stack's spectrum with equal power wherever it stands above the noise, and none elsewhere.

    The second result is the bin of each lateral frequency, and the third is the shape that was transformed.
    """
    depth, height, width = stack.shape
    taper = np.outer(signal.windows.tukey(height, 0.2), signal.windows.tukey(width, 0.2))
    taper = signal.windows.tukey(depth + 2, 0.5)[1:-1, None, None] * taper
    grid = tuple(fft.next_fast_len(size, True) for size in (3 * depth // 2, height, width))
    spectrum = fft.rfftn(((stack - stack.mean((1, 2), keepdims=True)) * taper).astype(np.float32), grid)
    bins = np.rint(_BINS * np.hypot(fft.fftfreq(grid[1])[:, None], fft.rfftfreq(grid[2]))).astype(int)
    sums = np.array([np.bincount(bins.ravel(), np.abs(plane.ravel()) ** 2) for plane in spectrum])
    counts = np.bincount(bins.ravel()).astype(float)
    power = ndimage.gaussian_filter(sums, 1.5, mode=("wrap", "nearest"))
    power = (power / ndimage.gaussian_filter(counts, 1.5, mode="nearest")).clip(1e-20)
    gains = (1 - np.quantile(power, 0.2) / power).clip(0) / np.sqrt(power)
    return spectrum * gains.astype(np.float32)[:, bins], bins, grid


def _likeliest(psf: ComputedPsf, stack: Array, aberration: float) -> Optics:
    """Return the optics that explain the stack's power spectrum best, with about that much more spherical aberration.

    The scene's spectrum is a power law times a Gaussian, each with its own axial scale, and the noise is white.
    """
    optics, periodogram = psf.optics, Periodogram.of(stack)
    if not (periodogram.power > 0).all():
        return optics
    axial, lateral = np.linspace(0, 0.5, 2 * len(stack) + 1)[:, None], periodogram.frequencies
    floor = np.quantile(periodogram.power, 0.1)

    def changed(factor: float, aperture: float) -> Optics:
        return replace(optics, aperture=aperture, spherical=optics.spherical + factor * aberration)

    @functools.cache
    def passed(trial: Optics) -> Array:
        return np.abs(_transfer(psf, trial, axial, lateral)) ** 2

    def deviations(parameters: Array) -> Array:
        level, slope, stretch, across, along, noise, factor, aperture = (*parameters, optics.aperture)[:8]
        power_law = level - slope * np.log(np.hypot(axial / np.exp(stretch), lateral))
        scene = np.exp(power_law - across * lateral**2 - along * axial**2)
        expected = periodogram.as_observed(scene * passed(changed(factor, aperture))).clip(0) + np.exp(noise)
        return periodogram.deviations(floor * expected, _TOLERANCE).ravel()

    level = np.log(periodogram.power[0, 0] / floor / passed(optics)[0, 0] * lateral[0] ** 2)
    lowest, highest = np.multiply(_APERTURES, optics.aperture).clip(max=max(0.99 * optics.index, optics.aperture))
    of_scene = [(-np.inf, np.inf), (0, 5), (-1, 2.5), (0, 200), (0, 200), (-5, 5)]
    bounds = np.array([*of_scene, (0.9, _UNDERESTIMATE), (lowest, highest)]).T
    fit = functools.partial(optimize.least_squares, deviations, x_scale="jac", ftol=1e-4, max_nfev=40)
    nominal = fit([level, 2, 0.5, 10, 10, 0, 1.2], bounds=bounds[:, :-1])
    free = fit([*nominal.x, optics.aperture], bounds=bounds)
    aperture = round(float(free.x[-1]), 2)
    is_clear = free.cost < (1 - _LEAST_GAIN) * nominal.cost and round(lowest, 2) < aperture < round(highest, 2)
    best = changed(free.x[-2], aperture) if is_clear else changed(nominal.x[-1], optics.aperture)
    return replace(best, spherical=round(float(best.spherical), 3))
