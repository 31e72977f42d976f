"""Fitting a symmetric parametric PSF to an image's power spectrum.

The expected spectrum is A·f^(−α)·|OTF(f)|² + N: a scene whose power falls by a power law, blurred, plus noise. A
PSF of each family is stretched laterally and axially to minimise Whittle's approximation of the negative log
likelihood, and the best family is taken. The spectrum has no phase, so only symmetric PSFs can be found in this way.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, stats

from restoration.psf.optics import confocal, widefield
from restoration.psf.points import widths_at
from restoration.psf.power_spectrum import Periodogram
from restoration.psf.shapes import Array

_FEWEST_PIXELS, _FEWEST_PLANES = 32, 6  # Fewer than these, across or in depth, give too coarse a spectrum.
_WIDTHS, _FIRST_WIDTHS = (0.7, 32.0), (2, 4, 9)  # The range of the PSF's FWHM in voxels, and where the search starts.
_STRETCHES = 0.4, 7.0  # The range of the ratio of the axial step to the lateral one, which shapes the scene's spectrum.
# The scene's finest structures have a width too, which a spectrum cannot tell from blur. This FWHM in pixels, found on
# simulated scenes, is subtracted in quadrature, but the PSF keeps at least that share of the fitted width.
_SCENE_WIDTH, _LEAST_SHARE = 1.5, 0.8
# Too wide a cone of haze does much more harm than too narrow a one, so the PSF is lengthened by this factor.
_AXIAL_MARGIN = 1.08
_WIENER_LEVELS = 0.1, 0.01  # The noise-to-signal ratios of the Wiener filters that are tried.
# The PSF is cut off at this many FWHM along (z, y, x). The spectrum says little of its haze further out.
_REACHES = 6, 14, 14
_NARROWEST = 1.3  # A PSF with a smaller FWHM, in pixels, leaves nothing to gain.
_WIDEST = 24.0  # A larger FWHM is more likely the smoothness of the scene than a blur.
# A detector's noise may fall as exp(−c·f²) with c up to this, which is far too slowly to be mistaken for a blur.
_MOST_ROLL_OFF = 5.0
_GAUSSIAN_SKEWNESS, _GAUSSIAN_KURTOSIS = 0.25, 0.7  # Normally distributed detail stays below both.
# Noise is taken to be at least this share of the range. What is fainter tells more of processing than of blur.
_QUIETEST = 0.002
_LEAST_EVIDENCE = 10  # Blur must raise the log likelihood by this much.
_TABLE_STEP = 0.25  # A family's transfer function is tabulated from samples this many FWHM apart.
_TABLE_SIDE = 256  # Those samples are padded to this many before their Fourier transform.
_SEEING_POWER, _SEEING_REACH = 2.5, 5  # The exponent β of the Moffat profile, and its radius in FWHM.


class Family(NamedTuple):
    """A PSF's shape. `sample` returns its weights for steps of (z, y, x) or (y, x), measured in its FWHM."""

    name: str
    sample: Callable[[Sequence[float]], Array]
    steepest: (
        float  # The greatest α of its scenes. Points have 0, filaments 1, and sharp outlines 3 in 2-D and 4 in 3-D.
    )


class FittedPsf(NamedTuple):
    """The best PSF of one family."""

    family: Family
    widths: tuple[float, ...]  # The FWHM in voxels along (z, y, x) or (y, x).
    cost: float  # The negative log likelihood.

    def weights(self) -> Array:
        """Return the PSF sampled at the image's voxels."""
        weights = self.family.sample([1 / width for width in self.widths])
        reaches = np.ceil(np.multiply(_REACHES[-weights.ndim :], self.widths)).astype(int)
        centre = np.array(weights.shape) // 2
        return weights[*map(slice, np.maximum(centre - reaches, 0), centre + reaches + 1)]


_OPTICS = {"widefield": widefield(1.0, 520, 1.515), "confocal": confocal(1.0, 520, 1.515)}


@functools.cache
def _widths_in_micrometres(mode: str) -> Array:
    """Return the (z, y, x) FWHM of the reference optics. Other optics have nearly the same shape, at another scale."""
    steps = np.array([0.25, 0.06, 0.06])
    weights = _OPTICS[mode].weights(steps.tolist())
    return steps * widths_at(weights, tuple(size // 2 for size in weights.shape))


def _microscope(mode: str, steps: Sequence[float]) -> Array:
    return _OPTICS[mode].weights((_widths_in_micrometres(mode)[-len(steps) :] * steps).tolist())


def _seeing(steps: Sequence[float]) -> Array:
    """Return Moffat's profile, which describes a long exposure through the atmosphere."""
    offsets = (np.arange(-(half := int(np.ceil(_SEEING_REACH / step))), half + 1) * step for step in steps)
    return np.asarray((1 + (2 ** (1 / _SEEING_POWER) - 1) * (2 * np.hypot(*np.ix_(*offsets))) ** 2) ** -_SEEING_POWER)


WIDEFIELD = Family("widefield", functools.partial(_microscope, "widefield"), 4)
COMPACT = Family("compact", functools.partial(_microscope, "confocal"), 4)  # It is close to a Gaussian.
SEEING = Family("Moffat", _seeing, 3)
MICROSCOPES = WIDEFIELD, COMPACT


@functools.cache
def _transfer_table(family: Family, rank: int) -> Array:
    """Return the lateral transfer function, by defocus in steps of twice `_TABLE_STEP` and by frequency."""
    weights = family.sample([_TABLE_STEP * (2 if rank == 3 else 1), _TABLE_STEP, _TABLE_STEP][-rank:])
    lines = weights.reshape(-1, *weights.shape[-2:]).sum(1)  # A projection's transform is a slice of the OTF.
    lines = lines[len(lines) // 2 :] / lines.sum()
    offsets = np.arange(lines.shape[1]) - lines.shape[1] // 2
    return np.asarray(lines @ np.cos(2 * np.pi * np.outer(offsets, fft.rfftfreq(_TABLE_SIDE))))


def _transfer(table: Array, periodogram: Periodogram, lateral: float, axial: float) -> Array:
    """Return the OTF for those widths, by axial frequency from 0 to ½ and by the periodogram's rings."""
    columns = periodogram.frequencies * lateral * _TABLE_STEP * _TABLE_SIDE
    depth = len(periodogram.axial_taper)
    rows = np.arange(2 * depth + 1 if depth > 1 else 1) / axial / (2 * _TABLE_STEP)
    planes = ndimage.map_coordinates(table, np.meshgrid(rows, columns, indexing="ij"), order=1)
    planes *= np.sinc(periodogram.frequencies)  # Each pixel sums the light over its area.
    return np.asarray(fft.dct(planes, 1, axis=0)) if depth > 1 else planes


def _fit_family(
    periodogram: Periodogram, family: Family, is_blurred: bool = True, wiener: float = 0, is_white: bool = False
) -> FittedPsf:
    """Return the family's most likely PSF.

    Without `is_blurred`, its width is held at the least, for comparison. With `wiener`, the blur is followed by a
    Wiener filter for that noise-to-signal ratio. With `is_white`, the noise may not fall with the frequency.
    """
    rank = 2 if len(periodogram.axial_taper) == 1 else 3
    table, counts = _transfer_table(family, rank), periodogram.counts
    observed = periodogram.power / np.quantile(periodogram.power, 0.1)

    squares = periodogram.frequencies**2

    def cost(parameters: Array) -> float:
        lateral, axial, slope, stretch, amplitude, noise, roll_off = np.exp(parameters)
        transfer = _transfer(table, periodogram, lateral, axial)
        if wiener:
            transfer = transfer**2 / (transfer**2 + wiener)
        axial_frequencies = np.linspace(0, 0.5, len(transfer))[:, None] / stretch
        scene = np.hypot(axial_frequencies, periodogram.frequencies) ** -np.log(slope)
        blurred = periodogram.as_observed(scene * transfer**2).clip(0)
        ratios = observed / (
            amplitude * observed[0, 0] / max(blurred[0, 0], 1e-30) * blurred + noise * roll_off**-squares
        )
        return float(np.average(ratios - np.log(ratios), weights=counts))

    # The parameters are logarithms, except for α and c. In a plane, the two axial ones are fixed.
    widths, is_stack = np.log(_WIDTHS if is_blurred else (_WIDTHS[0],) * 2), rank == 3
    stretches = np.log(_STRETCHES) * is_stack
    bounds = np.array(
        [
            widths,
            widths * is_stack,
            (0, family.steepest),
            stretches,
            (-20, 20),
            (-5, 5),
            (0, _MOST_ROLL_OFF * (not is_white)),
        ]
    )
    starts = [np.clip([width, width, 2, 0.5, 0, 0, 0], bounds[:, 0], bounds[:, 1]) for width in np.log(_FIRST_WIDTHS)]
    fits = (optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds) for start in np.unique(starts, axis=0))
    best = min(fits, key=lambda fit: fit.fun)
    lateral, axial = np.exp(best.x[:2]).tolist()
    lateral = max(lateral**2 - _SCENE_WIDTH**2, (_LEAST_SHARE * lateral) ** 2) ** 0.5
    return FittedPsf(family, (_AXIAL_MARGIN * axial, lateral, lateral)[-rank:], best.fun * counts.sum())


def _periodogram(stack: Array) -> Periodogram | None:
    """Return the periodogram of a (depth, height, width) array, or None if the array is too small or too plain."""
    if min(stack.shape[1:]) < _FEWEST_PIXELS or not (spread := np.ptp(stack)) > 0:
        return None
    periodogram = Periodogram.of(stack / spread)
    return periodogram if (periodogram.power > 0).all() else None


def fit_psf(stack: Array, families: Sequence[Family]) -> FittedPsf | None:
    """Return the most likely PSF for a (depth, height, width) array, or None if the array shows no measurable blur.

    The PSF is 2-D for a single plane, and also for a stack that is too thin to show how light spreads between planes.
    """
    middle = stack[len(stack) // 2, None]
    if (periodogram := _periodogram(stack if len(stack) >= _FEWEST_PLANES else middle)) is None:
        return None
    periodogram = periodogram._replace(power=periodogram.power + _QUIETEST**2)
    best = min((_fit_family(periodogram, family) for family in families), key=lambda fit: fit.cost)
    if len(best.widths) == 3 and best.widths[0] > len(stack) / 2:
        return fit_psf(middle, families)
    is_significant = best.cost < _fit_family(periodogram, best.family, is_blurred=False).cost - _LEAST_EVIDENCE
    is_plausible = _NARROWEST <= best.widths[-1] <= _WIDEST and not _is_gaussian_field(stack, best.widths[-1])
    return best if is_significant and is_plausible else None


def _is_gaussian_field(stack: Array, width: float) -> bool:
    """Return whether the detail at that scale, in pixels, is normally distributed.

    Smooth terrain is like that, and has the same spectrum as a blurred scene. Spots, filaments and edges are not.
    """
    detail = np.subtract(*(ndimage.gaussian_filter(stack, (0, sigma, sigma)) for sigma in (width / 3, width)))
    return bool(
        abs(stats.skew(detail, None)) < _GAUSSIAN_SKEWNESS and stats.kurtosis(detail, None) < _GAUSSIAN_KURTOSIS
    )


def shows_wiener_filter(plane: Array) -> bool:
    """Return whether a plane's spectrum is better explained by a blur that was deconvolved than by any plain blur.

    Deconvolution leaves a spectrum that stays high up to the optics' limit, and then falls off a cliff.
    """
    if (periodogram := _periodogram(plane[None])) is None:
        return False
    # Noise that is free to fall would explain part of that cliff.
    plain = min(_fit_family(periodogram, family, is_white=True).cost for family in (*MICROSCOPES, SEEING))
    filtered = min(_fit_family(periodogram, WIDEFIELD, wiener=level, is_white=True).cost for level in _WIENER_LEVELS)
    return filtered < plain - _LEAST_EVIDENCE
