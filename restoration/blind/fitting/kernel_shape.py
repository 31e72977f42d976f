"""Measures and cleans the kernel of a camera shake, held as a square array with an odd side."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from restoration.blind.constants import KERNEL_ERROR
from restoration.psf.kernel import Psf, normalised
from restoration.psf.shapes import Array, convolved

FAINT = 0.1  # Fraction of a typical entry. Fainter entries of a fitted kernel are noise.
SPECK = 0.02  # Fraction of the kernel's sum. A separate island with less is noise.
GROWTH = 2  # Pixels by which a kernel's support may grow in one fit. Any further, and it would fit noise.
ROOM = 3  # Pixels that are left free around a path, for parts of it that are not yet found.
_MAX_GAP = 0.08  # Fraction of the kernel's reach. A fast hand leaves gaps of up to this length in its path.
_ECHO_GAP = 0.2  # Fraction of the kernel's reach. An island that lies further off is no part of any hand's path.
_STRAY = 0.2  # Fraction of the kernel's sum. An island beyond such a gap needs this much, or it echoes the scene.
_THINNING = 0.5  # Weight of the unsharp mask that undoes the widening of a path by the L0 prior.
_SHARPENING = 1.2  # Exponent. Interpolation widens a path, and raising it to this power narrows it again.


def estimated_psf(kernel: Array) -> Psf:
    """Return the kernel as a `Psf` that is marked as estimated, with the usual error of an estimate."""
    return replace(normalised(kernel), error=KERNEL_ERROR, is_estimated=True)


def reach(kernel: Array) -> int:
    """Return how many pixels the kernel's support extends from its centre."""
    return int(np.abs(np.argwhere(kernel) - len(kernel) // 2).max())


def extent(kernel: Array) -> int:
    """Return the longer side, in pixels, of the box around the kernel's support."""
    return int(np.ptp(np.argwhere(kernel), axis=0).max()) + 1


def similarity(first: Array, second: Array) -> float:
    """Return the normalised correlation of two kernels at their best relative shift."""
    return float(convolved(first, second[::-1, ::-1]).max() / np.linalg.norm(first) / np.linalg.norm(second))


def squared(kernel: Array, room: int = GROWTH) -> Array:
    """Return a kernel with odd sides padded to a square, with `room` more zeros on each side."""
    side = max(kernel.shape) + 2 * room
    return np.pad(kernel, [((side - size) // 2,) * 2 for size in kernel.shape])


def touching(dimensions: int = 2) -> np.ndarray:
    """Return the structuring element that joins an entry to all of its neighbours, diagonal ones included."""
    return ndimage.generate_binary_structure(dimensions, dimensions)


def scale_kernel(kernel: Array, ratio: float, side: int) -> Array:
    """Return the kernel enlarged by `ratio` on a square of that side, with its sum unchanged."""
    offsets = (np.arange(side) - side // 2) / ratio + len(kernel) // 2
    places = np.meshgrid(offsets, offsets, indexing="ij")
    if ratio < 1:  # Sampling alone would miss a thin path.
        scaled = ndimage.map_coordinates(ndimage.gaussian_filter(kernel, 0.4 / ratio, mode="constant"), places, order=1)
    else:
        scaled = ndimage.map_coordinates(kernel, places, order=1, mode="grid-constant")
    scaled **= _SHARPENING
    return scaled * (kernel.sum() / (scaled.sum() or 1))


def thinned(kernel: Array) -> Array:
    """Return the kernel with a narrower path. No later step can tell a path's width from the scene's own softness."""
    return (kernel + _THINNING * (kernel - ndimage.gaussian_filter(kernel, 1, mode="constant"))).clip(0)


def cleaned(kernel: Array, is_one_path: bool, speck: float = SPECK) -> Array:
    """Return the kernel without faint entries and specks, centred to the nearest pixel, with a sum of 1.

    With `is_one_path`, weak islands that lie far from the path are removed too.
    """
    ordered = np.sort(kernel, None)[::-1]
    # The typical entry is the median by mass of those above 3% of the peak.
    typical = ordered[np.searchsorted(ordered.cumsum(), ordered[ordered > 0.03 * ordered[0]].sum() / 2)]
    kernel = np.where(kernel > FAINT * typical, kernel, 0)
    kernel = _without_islands(kernel, kernel, speck)
    if is_one_path:
        kernel = _without_strays(kernel, max(round(_MAX_GAP * reach(kernel)), 1))
    centred = ndimage.shift(kernel, len(kernel) // 2 - np.rint(ndimage.center_of_mass(kernel)), order=0)
    return centred / centred.sum() if centred.any() else kernel / kernel.sum()


def without_echoes(kernel: Array) -> Array:
    """Return the kernel without weak, distant islands, which come from repeats in the scene. It may have none."""
    kept = _without_strays(kernel, max(round(_ECHO_GAP * reach(kernel)), 4))
    return kernel if np.array_equal(kept, kernel) else cleaned(squared(kept, reach(kernel)), is_one_path=False)


def _without_strays(kernel: Array, gap: int) -> Array:
    """Return the kernel without weak islands that remain separate when its support grows by `gap` pixels."""
    return _without_islands(kernel, ndimage.binary_dilation(kernel, touching(), gap), _STRAY)


def _without_islands(kernel: Array, support: Array, least: float) -> Array:
    """Return the kernel without each connected part of `support` that holds less than that fraction of its sum."""
    labels, _ = ndimage.label(support, touching())
    masses = np.bincount(labels.ravel(), kernel.ravel())
    return np.where(masses[labels] >= min(least * kernel.sum(), masses.max()), kernel, 0)
