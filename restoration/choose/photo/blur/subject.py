"""A thing that moves before a still ground. The spotter sees its outline, and the reader its motion."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from torch import Tensor

from restoration.choose.photo.blur.local import BlurMap
from restoration.choose.photo.blur.spots import Spots
from restoration.psf.field import Field
from restoration.psf.shapes import Array
from restoration.steps.still import Still

_MOST_PIXELS = 2000**2
_SHORTEST = 5  # In the pixels that are read.
_CORE = 3  # The σ, in cells, of the part of a window that the reader heeds most.
_SURE_ENOUGH = 0.5  # Of the reader's greatest chance. Where it has less, the spotter may have taken fur for a motion.


class Subject(NamedTuple):
    field: Field  # Its motion, carried on over the whole frame.
    still: Still


def _stretched(grid: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(ndimage.zoom(grid, np.divide(shape, grid.shape), order=1, mode="nearest"))


def find_subject(plane: Tensor, blurs: BlurMap, shrink: int) -> Subject:
    """`plane` is the mapped picture at a size that is `shrink` times smaller."""
    spots = Spots(plane, max(blurs.shrink // shrink, 1), _MOST_PIXELS)
    moving = spots.smoothed(spots.moved(_SHORTEST * spots.shrink))
    weights = _stretched(ndimage.gaussian_filter(moving * spots.structure, _CORE), blurs.winners.shape) ** 2 + 1e-6
    field, chances = blurs.one_motion(weights, shrink)
    moving *= np.sqrt(_stretched((chances / (_SURE_ENOUGH * chances.max())).clip(0, 1), moving.shape))
    return Subject(field, Still(moving.round(2).tolist(), spots.cell))
