"""Coarse-to-fine estimation of a kernel of any shape. Its window follows what has been found, so no size is given.

Level 0 of the pyramid is the image itself, and each further level is smaller by a factor of √2.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from restoration import progress
from restoration.arrays.crops import informative_crop
from restoration.blind.budget import EDGE_FIT_SIDE
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import noise_sigma
from restoration.blind.fitting.alternation import COLD_WEIGHTS, WARM_WEIGHTS, Alternation, gradients_of, strongest_edges
from restoration.blind.fitting.kernel_shape import ROOM, cleaned, reach, scale_kernel, squared
from restoration.psf.shapes import Array, gaussian, traced

_MAX_LENGTH = 150  # Pixels. A longer shake is looked for in a reduced picture.
_MAX_SHORT_LENGTH = 39  # Pixels. It covers most hand-held shakes, and is too narrow to admit the scene's repeats.
_LEVELS_PER_OCTAVE = 2  # Count. With larger steps, the enlarged kernel is too rough a start for the next level.
COARSEST_LENGTH = 7  # Pixels. The pyramid starts where the longest shake is this short, so that a spot is a start.
ROUNDS = 5  # Alternations at each level, over which the L0 weight falls.
_FINAL_ROUNDS = 7  # Alternations at level 0, where the weight falls further.
_EDGES = 0.5  # Gradients kept for each orientation, over √(pixels × the kernel's side), after Cho and Lee (2009).
EDGE_GROWTH = 1.2  # Ratio by which that number grows each round, as the latent image becomes more reliable.
_MAX_REACH = 0.7  # Fraction of the longest shake. A path that rests at one end reaches this far from its centroid.
_WINDOW_GROWTH = 1.3  # Ratio of the window to the last level's kernel. It leaves room for parts not yet found.
_ARCS = 8  # Count. One of so many arcs faces within about 20° of any bent shake.
_ARC_SHAPE = 0.75, 0.3  # An arc's length over the longest shake, and its depth over its length: a swinging hand's.
_ARC_LEVELS = 3  # Levels over which all arcs are improved. By then the best one stands out.

# One level's work: it takes a kernel, the level's image, and whether that is level 0, and returns a better kernel.
_Update = Callable[[Array, Alternation, bool], Array]


class HalfSizeKernel(NamedTuple):
    """A kernel for the picture at half its size, and the update with which to carry it on to full size."""

    kernel: Array
    update: _Update

    def at_full_size(self, image: GreyImage, backend: str) -> Array:
        """Return the kernel after the pyramid's remaining levels."""
        return _descend(self.kernel, _LEVELS_PER_OCTAVE, 0, image, _max_length(image), self.update, backend)


def short_kernel(image: GreyImage, backend: str) -> Array:
    """Return the kernel that is found in a narrow window, on the most informative crop."""
    longest = min(_MAX_SHORT_LENGTH, _max_length(image) * 5 // 8)
    return _from_spot(0, informative_part(image), longest, _update_with_gaps, backend)


def text_kernel(text: GreyImage, backend: str) -> Array:
    """Return the kernel that is found in a document's text layer, with the prior that ink is sparse."""
    part = informative_part(text)
    return _from_spot(0, part, _max_length(part), _update_by_text, backend)


def long_kernel_from_spot(image: GreyImage, backend: str) -> HalfSizeKernel:
    """Search the widest window from a spot. It admits echoes of the scene's repeats, so the path must be connected."""
    kernel = _from_spot(_LEVELS_PER_OCTAVE, image, _max_length(image), _update_by_edges, backend)
    return HalfSizeKernel(kernel, _update_by_edges)


def long_kernel_from_arcs(image: GreyImage, backend: str) -> HalfSizeKernel:
    """Search the widest window from arcs that face all round, and go on with the one whose L0 objective is lowest.

    A long shake that bends is seldom found from a spot, but it is from an arc that faces roughly its way.
    """
    longest = _max_length(image)
    first = _coarsest_level(longest)
    last = max(first - _ARC_LEVELS, _LEVELS_PER_OCTAVE)
    arcs = [_arc(longest * level_scale(first), turn * 2 * math.pi / _ARCS) for turn in range(_ARCS)]
    tries = [_descend(arc, first, last, image, longest, _update_gently, backend) for arc in arcs]
    level = Alternation(image.resized(level_scale(last)), max(map(len, tries)) // 2, backend, noise=0)
    kernel = _descend(min(tries, key=level.cost), last, _LEVELS_PER_OCTAVE, image, longest, _update_gently, backend)
    return HalfSizeKernel(kernel, _update_with_gaps)


def refitted(kernel: Array, image: GreyImage, backend: str) -> Array:
    """Return a kernel with odd sides after one level's alternations on another image, at full size."""
    kernel = squared(kernel)
    level = Alternation(informative_part(image, len(kernel)), len(kernel) // 2, backend)
    return _update_with_gaps(kernel, level, True)


def informative_part(image: GreyImage, kernel_side: int = 1) -> GreyImage:
    """Return the crop on which to fit a kernel of that side."""
    room = (1, 2 * kernel_side, 2 * kernel_side)
    return GreyImage(*informative_crop(torch.stack(image)[:, None], room, EDGE_FIT_SIDE**2)[:, 0])


def level_scale(level: int) -> float:
    """Return the size of the pyramid's level, as a fraction of the image's."""
    return 2 ** (-level / _LEVELS_PER_OCTAVE)


def _max_length(image: GreyImage) -> int:
    """Return the longest shake, in pixels, that the image has room to show."""
    return min(_MAX_LENGTH, min(image.values.shape) // 4)


def _coarsest_level(longest: int) -> int:
    return math.ceil(_LEVELS_PER_OCTAVE * math.log2(longest / COARSEST_LENGTH))


def _from_spot(last: int, image: GreyImage, longest: int, update: _Update, backend: str) -> Array:
    """Return the kernel for level `last`, starting from a small Gaussian at the coarsest level."""
    first = max(_coarsest_level(longest), last)
    return _through_levels(gaussian(1, 5), first, range(first, last - 1, -1), image, longest, update, backend)


def _descend(
    kernel: Array, level: int, last: int, image: GreyImage, longest: int, update: _Update, backend: str
) -> Array:
    """Return the kernel for level `last`, starting from one that is finished for `level`."""
    return _through_levels(kernel, level, range(level - 1, last - 1, -1), image, longest, update, backend)


def _through_levels(
    kernel: Array, kernel_level: int, levels: range, image: GreyImage, longest: int, update: _Update, backend: str
) -> Array:
    """Scale a kernel for `kernel_level` to each of the levels in turn, and update it there."""
    noise = noise_sigma(image.values)
    for done, level in enumerate(levels):
        progress.advance("finding the blur", done, len(levels))
        scale, grown = level_scale(level), (reach(kernel) * _WINDOW_GROWTH + ROOM) * level_scale(-1)
        radius = min(math.ceil(longest * scale * _MAX_REACH), math.ceil(grown))
        kernel, kernel_level = scale_kernel(kernel, level_scale(level - kernel_level), 2 * radius + 1), level
        kernel = update(kernel, Alternation(image.resized(scale), radius, backend, scale * noise), level == 0)
    return kernel


def _update_by_edges(
    kernel: Array, level: Alternation, is_finest: bool, is_one_path: bool = True, is_warm: bool = False
) -> Array:
    """Alternate between the latent image and a kernel that is fitted to its strongest edges."""
    first, last, final = WARM_WEIGHTS if is_warm else COLD_WEIGHTS
    edges = (_EDGES / 2 if is_warm else _EDGES) * math.sqrt(level.blurred.numel() * len(kernel))
    for lam in np.geomspace(first, final, _FINAL_ROUNDS) if is_finest else np.geomspace(first, last, ROUNDS):
        gradients = strongest_edges(gradients_of(level.latent_image(kernel, lam)), round(edges))
        kernel = cleaned(level.fit_kernel(gradients * level.usable, kernel), is_one_path)
        edges *= EDGE_GROWTH
    return kernel


_update_with_gaps = partial(_update_by_edges, is_one_path=False)
_update_gently = partial(_update_by_edges, is_one_path=False, is_warm=True)


def _update_by_text(kernel: Array, level: Alternation, is_finest: bool) -> Array:
    """Alternate with all gradients. Letters stand so close that any left out would pass for echoes of the rest."""
    for lam in np.geomspace(WARM_WEIGHTS[1], COLD_WEIGHTS[2], 2 * ROUNDS):
        gradients = gradients_of(level.latent_image(kernel, lam, is_text=True))
        kernel = cleaned(level.fit_kernel(gradients * level.usable, kernel), is_one_path=True)
    return kernel


def _arc(longest: float, angle: float) -> Array:
    """Return the kernel of an arc that is slowest at its ends, as a swinging hand is. The angle is in radians."""
    length, depth = _ARC_SHAPE[0] * longest, _ARC_SHAPE[1]
    along = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 60))
    places = length * np.exp(1j * angle) * (along / 2 + 1j * depth * (along**2 - 0.5))
    return cleaned(traced(np.stack([places.real, places.imag], 1), 2 * math.ceil(length) + 3), is_one_path=False)
