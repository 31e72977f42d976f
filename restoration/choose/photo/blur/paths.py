"""Measuring and tidying a shake's path, held as a square of weights with an odd side."""

import math

import numpy as np
from scipy import ndimage

from restoration.psf.kernel import normalised
from restoration.psf.shapes import Array, convolved, traced

_FAINT, _SPECK = 0.1, 0.02  # Dropped: entries, over a typical one; and islands, over the whole.
_GAP, _STRAY = 0.08, 0.2  # An island further than this share of the reach from the path needs so much of the light.
_ECHO_GAP, _LEAST_ECHO_GAP = 0.2, 4  # Likewise; and in pixels.
# In pixels, for this bulk of the light. True paths have been up to 7 wide, and no long find over 8 has been right.
_SHORTEST_CLOUD, _WIDEST_PATH, _BULK = 50, 9, 0.8
_BEND = 0.3  # An arc's depth, over its length.
TOUCHING = np.ones((3, 3))


def arc(length: float, angle: float) -> Array:
    """A bow that is slowest at its ends, as a swinging hand is."""
    along = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 60))
    places = length * np.exp(1j * angle) * (along / 2 + 1j * _BEND * (along**2 - 0.5))
    return tidied(traced(np.stack([places.real, places.imag], 1), 2 * math.ceil(length) + 3), is_one_path=False)


def reach(psf: Array) -> int:
    return int(np.abs(np.argwhere(psf) - len(psf) // 2).max())


def extent(psf: Array) -> int:
    return int(np.ptp(np.argwhere(psf), axis=0).max()) + 1


def likeness(first: Array, second: Array) -> float:
    """Their correlation, at the best shift."""
    return float(convolved(first, second[::-1, ::-1]).max() / np.linalg.norm(first) / np.linalg.norm(second))


def squared(psf: Array, room: int = 2) -> Array:
    """With so much room on each side. Its sides must be odd."""
    side = max(psf.shape) + 2 * room
    return np.pad(psf, [((side - size) // 2,) * 2 for size in psf.shape])


def _without_islands(psf: Array, land: Array, least: float) -> Array:
    labels, _ = ndimage.label(land, TOUCHING)
    masses = np.bincount(labels.ravel(), psf.ravel())
    return np.where(masses[labels] >= min(least * psf.sum(), masses.max()), psf, 0)


def _without_strays(psf: Array, gap: int) -> Array:
    return _without_islands(psf, ndimage.binary_dilation(psf, TOUCHING, gap), _STRAY)


def tidied(psf: Array, is_one_path: bool, speck: float = _SPECK) -> Array:
    """Without its faint entries and its specks, with its centre of mass within half a pixel of the centre."""
    ordered = np.sort(psf, None)[::-1]
    typical = ordered[np.searchsorted(ordered.cumsum(), ordered[ordered > 0.03 * ordered[0]].sum() / 2)]
    psf = np.where(psf > _FAINT * typical, psf, 0)
    psf = _without_islands(psf, psf, speck)
    if is_one_path:
        psf = _without_strays(psf, max(round(_GAP * reach(psf)), 1))
    centred = ndimage.shift(psf, len(psf) // 2 - np.rint(ndimage.center_of_mass(psf)), order=0)
    return centred / centred.sum() if centred.any() else psf / psf.sum()


def without_echoes(psf: Array) -> Array:
    """A scene's own repeats show as faint islands, which lie further off than a fast hand's gaps do."""
    kept = _without_strays(psf, max(round(_ECHO_GAP * reach(psf)), _LEAST_ECHO_GAP))
    return psf if np.array_equal(kept, psf) else tidied(squared(kept, reach(psf)), is_one_path=False)


def is_cloud(psf: Array) -> bool:
    """Whether it is long, and far too wide for a hand's path. It is then a picture of the scene's pattern."""
    light = np.sort(ndimage.gaussian_filter(np.pad(psf, 4), 1), None)[::-1].cumsum()
    length = normalised(psf).length
    return bool(length > _SHORTEST_CLOUD and np.searchsorted(light, _BULK * light[-1]) > _WIDEST_PATH * length)
