"""The last word on a shake, from all of the picture: its power from the spectra, and its phase from the slopes.

A cartoon knows only steps, so it misreads fur, foliage and thin lines. This needs a start that is roughly right.
"""

import numpy as np
from scipy import ndimage, optimize

from restoration import progress
from restoration.arrays.crops import candidate_windows
from restoration.arrays.noise import quantiles, quietest_sigma
from restoration.choose.photo.blur.paths import extent, squared, tidied
from restoration.choose.photo.blur.phases import Gathering
from restoration.choose.photo.blur.planes import Planes
from restoration.choose.photo.blur.powers import PatchPowers
from restoration.choose.photo.blur.sharpening import slopes_of
from restoration.kernels.interface import fast_length
from restoration.psf.shapes import Array

_PIXELS = 400**2
_ROUNDS, _STEPS, _FIRST_FITS, _LATER_FITS = 4, 15, 8, 3
_GROWTH, _FAINT = 2, 0.02  # A round may add pixels so far from those that have this share of the peak.
# Over the weight of one frequency's power: that of a pixel's slope, of the PSF's bumps, and of its haze.
_PHASE_WEIGHT, _BUMP_WEIGHT, _HAZE_WEIGHT = 4.0, 0.2, 0.2
_HAZE = 2  # A Gaussian's σ. The spectra hardly see so broad a change, and the start is good there.
_SPECK = 0.003  # Of the light. A long shake's faint parts fall into many islands.
_THINNING = 0.5
_LEAST_PATCH, _PATCH_PER_LENGTH = 64, 4
_LEAST_NOISE, _LEAST_FOR_PHASE = 3e-4, 2e-3
_UNIT = 100  # The first step of L-BFGS has the length 1, which would move all of the light.


def thinned(psf: Array) -> Array:
    """A cartoon leaves a path too wide, and what follows cannot tell that width from the scene's own softness."""
    return (psf + _THINNING * (psf - ndimage.gaussian_filter(psf, 1, mode="constant"))).clip(0)


def settled(psf: Array, planes: Planes, rounds: int = _ROUNDS) -> Array:
    """The PSF's sides must be odd. It comes back as it is if the picture is too small to say more."""
    start, psf = psf, squared(psf, 2 * _GROWTH)
    part, side = _richest_part(planes, len(psf)), len(psf)
    patch = fast_length(max(_LEAST_PATCH, _PATCH_PER_LENGTH * extent(psf > 0.1 * psf.max()), side))
    if min(part.grey.shape) < patch:
        return start
    noise = quietest_sigma(part.grey[None, None])
    powers = PatchPowers(part, patch, max(noise, _LEAST_NOISE))
    phases = Gathering(part, side, max(noise, _LEAST_FOR_PHASE))
    first = psf = psf / psf.sum()
    for done in range(rounds):
        progress.advance("settling the blur", done, rounds)
        weights = part.grey.new_tensor(psf)
        powers.fit_scenes(weights, _LATER_FITS if done else _FIRST_FITS)
        phases.fix_gains(weights)
        psf = tidied(_improved(psf, first, powers, phases, part), is_one_path=False, speck=_SPECK)
    return psf


def _richest_part(planes: Planes, side: int) -> Planes:
    """In texture, which a few strong edges cannot stand in for. It has room for a PSF of that side."""
    windows = candidate_windows(planes.grey.shape, (2 * side, 2 * side), _PIXELS)
    slopes = slopes_of(planes.grey).abs_().sum(0).mul_(planes.usable)
    window = max(windows, key=lambda one: quantiles(slopes[one], 0.5)[0])
    return Planes(*(plane[window].contiguous() for plane in planes))


def _penalty(psf: Array, first: Array) -> tuple[float, Array]:
    """For bumps, and for a haze that the first PSF did not have; with its gradient."""
    bends = -_BUMP_WEIGHT * ndimage.laplace(psf, mode="constant")
    haze = _HAZE_WEIGHT / np.square(first).sum() * ndimage.gaussian_filter(psf - first, _HAZE, mode="constant")
    return (bends * psf + haze * (psf - first)).sum(), 2 * (bends + haze)


def _improved(psf: Array, first: Array, powers: PatchPowers, phases: Gathering, part: Planes) -> Array:
    is_free = ndimage.binary_dilation(psf > _FAINT * psf.max(), np.ones((3, 3)), _GROWTH)
    phase_weight = _PHASE_WEIGHT * powers.count / part.grey.numel()

    def whole(free: Array) -> Array:
        weights = np.zeros_like(psf)
        weights[is_free] = free / (free.sum() or 1)
        return weights

    def cost(free: Array) -> tuple[float, Array]:
        here = whole(free)
        weights = part.grey.new_tensor(here)
        penalty, penalty_slope = _penalty(here, first)
        (by_power, power_slope), (by_phase, phase_slope) = powers.cost(weights), phases.cost(weights)
        slope = power_slope.add(phase_slope, alpha=phase_weight).cpu().numpy() + powers.count * penalty_slope
        slope = (slope - (slope * here).sum())[is_free]
        return by_power + phase_weight * by_phase + powers.count * penalty, slope / (free.sum() or 1)

    start = _UNIT * psf[is_free]
    free = optimize.minimize(
        cost, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options={"maxfun": _STEPS}
    ).x
    return whole(free) if np.isfinite(free).all() and free.any() else psf
