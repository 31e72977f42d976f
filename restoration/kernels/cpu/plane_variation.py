"""Isotropic TV of one grey plane, which is the commonest case. It takes two loops for a row, not the general seven.

The kernel takes the arguments of `_variation` in variation.py, and leaves the same carries.
"""

from typing import Any

import numpy as np

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import Part, helper, parallel, share


@helper
def _add_divergence(across: Array, down: Array, above: Array, target: Array) -> None:
    """Add one row's divergence to `target`, and replace `above` by this row's downward flux.

    `across[j]` is the flux into pixel j from its left.
    """
    leaving = across[1:]
    for j in range(len(target)):
        target[j] += across[j] - leaving[j] + above[j] - down[j]
        above[j] = down[j]


@helper
def _row_value(here: Array, right: Array, below: Array, weights: Array) -> Any:
    value = here.dtype.type(0)
    for j in range(len(right)):
        dy, dx = weights[0] * (below[j] - here[j]), weights[1] * (right[j] - here[j])
        value += np.sqrt(dy * dy + dx * dx)
    return value


@helper
def _row_flux(
    here: Array, right: Array, below: Array, weights: Array, lam: Any, floor: Any, across: Array, down: Array
) -> tuple[Any, Any]:
    weight_y, weight_x = weights[0], weights[1]
    value = support = here.dtype.type(0)
    for j in range(len(right)):
        dy, dx = weight_y * (below[j] - here[j]), weight_x * (right[j] - here[j])
        square = dy * dy + dx * dx
        size = np.sqrt(square)
        factor = lam / (size if size > floor else floor)
        value += size
        support += square * factor
        down[j], across[j] = dy * factor * weight_y, dx * factor * weight_x
    return value, support


@parallel
def plane_variation(
    part: Part,
    sums: Array,
    x: Array,
    weights: Array,
    _: int,
    lam: float,
    smoothing: float,
    slope: Array,
    carries: Array,
    scratch: Array,
) -> None:
    plane, gain, floor = x[0, 0], x.dtype.type(lam), x.dtype.type(smoothing)
    height, last = len(plane), plane.shape[1] - 1
    across, down, above = scratch[part[2], 0], scratch[part[2], 1], carries[part[0], 0, 0]
    across[0] = 0
    start, stop = share(part, height)
    for i in range(start, stop):
        # Past an edge a pixel is its own neighbour, which makes the difference zero.
        here, below = plane[i], plane[min(i + 1, height - 1)]
        for j, right in ((0, here[1:]), (last, here[last:])):
            if slope.size == 0:
                value = _row_value(here[j:], right, below[j:], weights)
                support = lam * value
            else:
                value, support = _row_flux(here[j:], right, below[j:], weights, gain, floor, across[j + 1 :], down[j:])
            sums[part[0], 0] += lam * value
            sums[part[0], 1] += support
        if slope.size:
            _add_divergence(across, down, above, slope[0, 0, i])
