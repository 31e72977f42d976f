"""The places in a picture at which the fits of camera rotation give a kernel, and the shift that a roll causes there.

Places are (down, right) offsets in pixels from the pivot of the rotation.
"""

from collections.abc import Sequence

import numpy as np

from restoration.psf.shapes import Array

CELLS = 8  # Count along the longer side. Within a cell of that size, the kernel is nearly constant.


def node_places(shape: Sequence[int], nodes: int, pivot: Array) -> Array:
    """Return the (rows, columns, 2) places of a PSF field's nodes, for a picture with this (row, column) pivot.

    The longer side has `nodes` nodes, from its first pixel to its last. The shorter one has at least three.
    """
    axes = [np.linspace(0, size - 1, max(round(nodes * size / max(shape)), 3)) for size in shape]
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1) - pivot


def shifts_per_radian(places: Array) -> Array:
    """Return the (down, right) shifts that a small roll causes at these (..., 2) places, in pixels per radian."""
    return places[..., ::-1] * (-1, 1)
