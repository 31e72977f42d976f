"""A PSF of any shape, from coarse to fine. Its window follows what has been found, so no size need be given."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.crops import telling_crop
from restoration.arrays.noise import quietest_sigma
from restoration.choose.photo.blur.paths import arc, reach, squared, tidied
from restoration.choose.photo.blur.sharpening import Plane, slopes_of, strongest
from restoration.psf.shapes import Array, gaussian

_LONGEST, _SHORT, _SHORT_PIXELS = 150, 39, 480**2
# The pyramid: the ratio of its levels, the longest shake at the coarsest, and the rounds at a level and at the finest.
_RATIO, _FIRST_SIDE, _ROUNDS, _FINAL_ROUNDS = math.sqrt(2), 7, 5, 7
# The cartoon's λ falls over a level's rounds. If it starts lower, long shakes are lost.
_FIRST_LAM, _LAST_LAM, _FINAL_LAM = 2e-2, 4e-3, 5e-4
_EDGES, _MORE_EDGES = 0.5, 1.2  # Slopes kept a direction, over √(pixels × the PSF's side); and their growth a round.
_THINNING = 1.2  # A path is thinner at the finer level than its enlargement is.
_WINDOW, _GROWTH = 0.7, 1.3  # The window's reach: at most over the longest shake, and over the last level's PSF.
_INK_LAMS = np.geomspace(2e-3, 5e-4, 10)
_FIRST_GUESS = gaussian(1.0, 5)
_HALF_SIZE, _ROOMY = 2, 400  # That level; and the shorter side of a picture that shows enough there.
_ARCS, _ARC, _RACED_LEVELS, _GENTLE = 8, 0.75, 3, 0.5  # The second is an arc's length, over the longest shake.
_POLISHING_EDGES = 0.075  # Of the pixels, for each direction.

Restorer = Callable[[Tensor, Array], Tensor]  # A plane, under a PSF.
_Improver = Callable[[Array, Plane, bool], Array]  # The work of one level, and whether that is the finest.


def shrunk(plane: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return plane
    size = [round(side * scale) for side in plane.shape[-2:]]
    small = functional.interpolate(plane.reshape(1, -1, *plane.shape[-2:]), size, mode="bilinear", antialias=True)
    return small.reshape(*plane.shape[:-2], *size)


def resampled(psf: Array, ratio: float, side: int) -> Array:
    offsets = (np.arange(side) - side // 2) / ratio + len(psf) // 2
    enlarged = ndimage.map_coordinates(psf, np.meshgrid(offsets, offsets, indexing="ij"), order=1, mode="grid-constant")
    if ratio < 1:  # Sampling alone would miss a thin path.
        smooth = ndimage.gaussian_filter(psf, 0.4 / ratio, mode="constant")
        enlarged = ndimage.map_coordinates(smooth, np.meshgrid(offsets, offsets, indexing="ij"), order=1)
    enlarged **= _THINNING
    return enlarged * (psf.sum() / (enlarged.sum() or 1))


def _through(
    levels: range, psf: Array, blurred: Tensor, usable: Tensor, longest: int, improve: _Improver, backend: str
) -> Array:
    """From a PSF of the level before the first. Level 0 is the picture itself."""
    noise = quietest_sigma(blurred[None, None])
    for done, level in enumerate(levels):
        progress.advance("finding the blur", done, len(levels))
        scale = _RATIO**-level
        side = 2 * min(math.ceil(longest * scale * _WINDOW), math.ceil((reach(psf) * _GROWTH + 3) * _RATIO)) + 1
        psf = resampled(psf, 1 if psf is _FIRST_GUESS else _RATIO, side)
        usable_here = (shrunk(usable, scale) > 0.9).to(blurred.dtype)
        psf = improve(psf, Plane(shrunk(blurred, scale), usable_here, side // 2, backend, scale * noise), level == 0)
    return psf


def _coarsest(longest: int) -> int:
    return math.ceil(math.log(longest / _FIRST_SIDE, _RATIO))


def _estimate(
    blurred: Tensor, usable: Tensor, longest: int, improve: _Improver, backend: str, last_level: int = 0
) -> Array:
    levels = range(max(_coarsest(longest), last_level), last_level - 1, -1)
    return _through(levels, _FIRST_GUESS, blurred, usable, longest, improve, backend)


def _by_edges(psf: Array, plane: Plane, is_finest: bool, is_one_path: bool = True, boldness: float = 1) -> Array:
    edges = boldness * _EDGES * math.sqrt(plane.blurred.numel() * len(psf))
    last_lam, rounds = (_FINAL_LAM, _FINAL_ROUNDS) if is_finest else (_LAST_LAM, _ROUNDS)
    for lam in boldness * np.geomspace(_FIRST_LAM, last_lam, rounds):
        slopes = strongest(slopes_of(plane.cartoon(psf, lam)), round(edges))
        psf = tidied(plane.fit_psf(slopes * plane.usable, psf), is_one_path)
        edges *= _MORE_EDGES
    return psf


def _by_edges_with_gaps(psf: Array, plane: Plane, is_finest: bool) -> Array:
    return _by_edges(psf, plane, is_finest, is_one_path=False)


def _by_edges_gently(psf: Array, plane: Plane, is_finest: bool) -> Array:
    """A start that is roughly right must not be pulled back to a spot."""
    return _by_edges(psf, plane, is_finest, is_one_path=False, boldness=_GENTLE)


def _by_ink(psf: Array, plane: Plane, is_finest: bool) -> Array:
    """With all slopes: letters stand so close that those left out would pass for echoes of the rest."""
    for lam in _INK_LAMS:
        slopes = slopes_of(plane.cartoon(psf, lam, is_ink=True))
        psf = tidied(plane.fit_psf(slopes * plane.usable, psf), is_one_path=True)
    return psf


def _longest(plane: Tensor) -> int:
    return min(_LONGEST, min(plane.shape) // 4)


def _telling_part(blurred: Tensor, usable: Tensor, side: int = 1) -> Tensor:
    """For a PSF of that side."""
    return telling_crop(torch.stack([blurred, usable])[:, None], (1, 2 * side, 2 * side), _SHORT_PIXELS)[:, 0]


def refitted(psf: Array, blurred: Tensor, usable: Tensor, backend: str) -> Array:
    """To another rendering of the same picture. The PSF's sides must be odd."""
    square = squared(psf)
    part, usable_part = _telling_part(blurred, usable, len(square))
    return _by_edges_with_gaps(square, Plane(part, usable_part, len(square) // 2, backend), is_finest=True)


def polished(psf: Array, blurred: Tensor, usable: Tensor, restore: Restorer, backend: str) -> Array:
    """Fitted to its own restored picture, which is truer than a cartoon."""
    (part, usable_part), psf = _telling_part(blurred, usable, len(psf)), squared(psf)
    plane = Plane(part, usable_part, len(psf) // 2, backend)
    slopes = strongest(slopes_of(restore(part, psf)), round(_POLISHING_EDGES * part.numel()))
    return tidied(plane.fit_psf(slopes * usable_part, psf), is_one_path=False)


class RoughShake(NamedTuple):
    """For the picture at half its size."""

    psf: Array
    improve: _Improver

    def refined(self, blurred: Tensor, usable: Tensor, backend: str) -> Array:
        levels = range(_HALF_SIZE - 1, -1, -1)
        return _through(levels, self.psf, blurred, usable, _longest(blurred), self.improve, backend)


def _best_of_arcs(blurred: Tensor, usable: Tensor, backend: str) -> RoughShake:
    """From a spot, a long shake that bends is seldom found. From an arc that faces roughly its way, it is.

    So arcs start on all sides, and the one that soon explains the picture with the fewest edges goes on.
    """
    longest = _longest(blurred)
    first = _coarsest(longest)
    last = max(first - _RACED_LEVELS, _HALF_SIZE)
    starts = [arc(_ARC * longest * _RATIO**-first, turn * 2 * math.pi / _ARCS) for turn in range(_ARCS)]
    levels = range(first - 1, last - 1, -1)
    tries = [_through(levels, start, blurred, usable, longest, _by_edges_gently, backend) for start in starts]
    small, usable_here = (shrunk(plane, _RATIO**-last) for plane in (blurred, usable))
    plane = Plane(small, usable_here, max(map(len, tries)) // 2, backend, noise=0)
    levels = range(last - 1, _HALF_SIZE - 1, -1)
    psf = _through(levels, min(tries, key=plane.cost), blurred, usable, longest, _by_edges_gently, backend)
    return RoughShake(psf, _by_edges_with_gaps)


def rough_shakes(blurred: Tensor, usable: Tensor, backend: str) -> Iterator[RoughShake]:
    """Tries in a wide window, which are cheap at half the size.

    Such a window lets echoes of the scene's own pattern in, so the first keeps to one path. A hand that moves fast
    leaves gaps, so the second allows them.
    """
    yield RoughShake(_estimate(blurred, usable, _longest(blurred), _by_edges, backend, _HALF_SIZE), _by_edges)
    if min(blurred.shape) >= _ROOMY:
        yield _best_of_arcs(blurred, usable, backend)


def short_shake(blurred: Tensor, usable: Tensor, backend: str) -> Array:
    part, usable_part = _telling_part(blurred, usable)
    return _estimate(part, usable_part, min(_SHORT, _longest(blurred) * 5 // 8), _by_edges_with_gaps, backend)


def medium_shake(blurred: Tensor, usable: Tensor, backend: str) -> Array:
    return _estimate(blurred, usable, _longest(blurred) // 2, _by_edges, backend)


def page_shake(ink: Tensor, usable: Tensor, backend: str) -> Array:
    part, usable_part = _telling_part(ink, usable)
    return _estimate(part, usable_part, _longest(part), _by_ink, backend)
