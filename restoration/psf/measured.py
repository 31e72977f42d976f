"""Cleaning up measured PSFs, which come with a background, noise, an offset centre or another voxel size."""

from collections.abc import Sequence

import numpy as np

from restoration.arrays.noise import MAD_TO_SIGMA
from restoration.psf.shapes import Array

_SMALLEST_BEAD = 9  # An array with fewer pixels across has no rim from which to read a background.
_CLEAR_OF_NOISE = 3.0  # A value is significant from this many σ.
_ROUGH = 4  # Sky or haze makes a rim uneven, but by less than this many times its noise.
_HARMLESS_BACKGROUND = 0.05  # A background below this share of the PSF's sum is left in.
_MOST_AT_RIM = 0.15  # A bead's light at the rim is below this share of its peak, above the background.
_MOST_RESAMPLING = 30  # Voxel sizes that differ by a larger factor are taken for a mistake in the metadata.


def _rim(weights: Array) -> Array:
    """Return the values of the outermost rows and columns of every plane."""
    return np.concatenate([weights[..., [0, -1], :].ravel(), weights[..., 1:-1, [0, -1]].ravel()])


def is_noisy(weights: Array) -> bool:
    """Return whether the array's rim shows a camera's noise.

    A computed PSF's rim is smooth, and a camera shake's is mostly 0.
    """
    if weights.ndim < 2 or min(weights.shape[-2:]) < _SMALLEST_BEAD:
        return False
    rim = _rim(weights)
    return bool((rim != 0).mean() > 0.3 and 0 < _spread(rim) <= _ROUGH * _rim_noise(weights))


def _spread(values: Array) -> float:
    """Return a robust standard deviation of the values."""
    return MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values)))) or float(values.std())


def _rim_noise(weights: Array) -> float:
    """Return the noise's standard deviation along the rim, from second differences."""
    rows, columns = np.diff(weights[..., [0, -1], :], 2, -1), np.diff(weights[..., [0, -1]], 2, -2)
    return float(np.sqrt(np.mean(np.concatenate([rows.ravel(), columns.ravel()]) ** 2) / 6))


def without_background(weights: Array) -> tuple[Array, float] | None:
    """Return the bead without its background, and the level that was removed.

    The result is None unless the rim is a flat pedestal or plain noise. A computed PSF's tails reach the rim too, but
    they are smooth and fall away.
    """
    if weights.ndim < 2 or min(weights.shape[-2:]) < _SMALLEST_BEAD:
        return None
    rim = _rim(weights)
    level = float(np.median(rim))
    spread, noise = _spread(rim), _rim_noise(weights)
    is_flat = is_noisy(weights) or spread <= 0.02 * level
    stands_out = weights.max() - level > max(10 * noise, level / 2)
    matters = np.abs(rim).mean() * weights.size > _HARMLESS_BACKGROUND * abs(weights.sum())
    # A disk or a camera shake that fills its array also has a ragged rim, but its light reaches that rim.
    is_clear_of_rim = rim.max() - level < _MOST_AT_RIM * (weights.max() - level) or rim.min() < level - 2 * noise
    if not (is_flat and stands_out and matters and is_clear_of_rim):
        return None
    if weights.ndim == 3:  # A widefield bead's haze reaches the rim, except in the planes of its focus.
        focus = int(weights.max((1, 2)).argmax())
        in_focus = _rim(weights[max(focus - 2, 0) : focus + 3])
        if np.median(in_focus) < level - _CLEAR_OF_NOISE * noise / np.sqrt(in_focus.size):
            level = float(np.median(in_focus))
    return without_noise(weights - level), level


def without_noise(bead: Array) -> Array:
    """Return a background-free bead with its faint parts smoothed, and zero where it is lost in the noise."""
    from scipy import ndimage  # SciPy is slow to import.

    noise, kept = _rim_noise(bead), np.zeros(bead.shape, bool)
    cleaned = np.zeros_like(bead)
    # Ever fainter parts are kept with ever more smoothing, as long as they stay above the noise.
    for sigma in (0, 1, 2, 4) if bead.ndim == 3 else (0, 1, 2):
        sigmas = (0,) * (bead.ndim - 2) + (sigma, sigma)
        # Wide smoothing would spread the core into wings that are not there, so the core is left out of it.
        includes_core = sigma < 4 and bead.ndim == 3
        smooth = ndimage.gaussian_filter(np.where(kept, cleaned if includes_core else 0, bead), sigmas)
        is_clear = smooth > (2 if sigma == 0 else 1) * _CLEAR_OF_NOISE * noise / max(3.5 * sigma, 1) + 1e-9 * bead.max()
        cleaned, kept = np.where(is_clear & ~kept, smooth, cleaned), kept | is_clear
    labels, _ = ndimage.label(kept, np.ones((3,) * bead.ndim))
    return np.where(labels == labels.flat[ndimage.uniform_filter(cleaned, 3).argmax()], cleaned, 0)


def bead_offset(weights: Array, centre: Sequence[int]) -> tuple[int, ...]:
    """Return how far a single compact spot lies from `centre`, in whole voxels.

    Any other shape, such as a camera shake, gives zeros.
    """
    core = np.where(weights > weights.max() / 2, weights, 0)
    places = np.argwhere(core)
    middle = np.average(places, 0, core[core > 0])
    offset = np.where(np.abs(middle - centre) > 0.75, np.rint(middle - centre), 0).astype(int)
    fills_its_box = len(places) >= (0.4 if len(weights) == 1 else 0.25) * np.prod(np.ptp(places, axis=0) + 1)
    of_all = np.average(np.argwhere(weights > 0), 0, weights[weights > 0])
    # A stack's haze does not show where its focus is, but a stack's PSF is never a camera shake.
    is_around_core = len(weights) > 1 or np.linalg.norm(of_all - middle) < 0.6 * np.linalg.norm(offset)
    is_spot = fills_its_box and is_around_core
    return tuple(offset.tolist()) if is_spot else (0,) * weights.ndim


def resample_psf(weights: Array, ratios: Sequence[float]) -> Array:
    """Return the PSF for voxels that are `ratios` times as long, with its centre still at index size // 2.

    Ratios above 1 give fewer voxels. The sum of the weights is kept.
    """
    from scipy.interpolate import PchipInterpolator

    if not all(1 / _MOST_RESAMPLING <= ratio <= _MOST_RESAMPLING for ratio in ratios):
        raise ValueError(f"they differ by more than {_MOST_RESAMPLING} times")
    for axis, ratio in enumerate(ratios):
        size = weights.shape[axis]
        if ratio != 1 and size > 1:
            half = int(np.ceil((size // 2 + 0.5) / ratio - 0.5))
            old_edges, new_edges = np.arange(size + 1) - size // 2 - 0.5, (np.arange(-half, half + 2) - 0.5) * ratio
            # Interpolating the running sum keeps all of the light, and makes no value negative.
            running = np.concatenate([np.zeros_like(weights.take([0], axis)), weights.cumsum(axis)], axis)
            at_edges = PchipInterpolator(old_edges, running, axis)(new_edges.clip(old_edges[0], old_edges[-1]))
            weights = np.diff(at_edges, axis=axis).clip(min(weights.min(), 0))
    return weights
