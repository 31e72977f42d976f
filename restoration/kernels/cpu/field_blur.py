"""A blur that varies over a plane, computed block by block. plain_field.py defines it.

Within a cell between four nodes, the blur is the sum of the four corners' blurs, each applied to the block times a
vertical and a horizontal ramp. The horizontal ramp commutes with the column transform, and the corners' spectra are
added before the inverse transform. A block therefore costs two column transforms, four row transforms and one inverse
of each, which is twice the cost of a single PSF.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import Part, helper, parallel, share, subroutine, thread_count
from restoration.kernels.cpu import lanes
from restoration.kernels.cpu.butterflies import Plan, fourier_plan, transform, transform_back
from restoration.kernels.cpu.lane_fourier import LaneFourier, strip_from_bins, strip_to_bins, times
from restoration.kernels.cpu.lanes import WIDTH, conjugate, load, store
from restoration.kernels.interface import fast_length

_CACHED_SIDE = 256  # A block's transforms stay in the cache up to about this many pixels a side.
# An axis holds each block's start, length and first node; each pixel's weights for two nodes; and the FFT's plan.
_Axis = tuple[Array, Array, Plan]


@subroutine
def _down(
    image: Array, top: int, left: int, rows: int, columns: int, ramp: Array, work: Array, line: Array, plan: Plan
) -> None:
    """Transform the columns of a window of the image, which may reach outside it, with each row times `ramp`."""
    height, width = image.shape
    for column in range(0, work.shape[2] // WIDTH, WIDTH):
        start, stop = max(-left - column, 0), min(WIDTH, columns - column, width - left - column)
        for i in range(len(plan[2])):
            is_inside = i < rows and 0 <= top + i < height
            if is_inside and stop - start == WIDTH:
                store(line, i * WIDTH, load(image, (top + i) * width + left + column) * ramp[i])
            else:
                store(line, i * WIDTH, lanes.zeros(line))
                for j in range(start, stop if is_inside else 0):
                    line[i * WIDTH + j] = image[top + i, left + column + j] * ramp[i]
        strip_to_bins(line, plan, work, 0, column)


@subroutine
def _up(
    image: Array, top: int, left: int, rows: int, columns: int, ramp: Array, work: Array, line: Array, plan: Plan
) -> None:
    """Transform the columns back, multiply each row by `ramp`, and add the result to the window of the image."""
    height, width = image.shape
    for column in range(0, min(columns, width - left), WIDTH):
        start, stop = max(-left - column, 0), min(WIDTH, columns - column, width - left - column)
        strip_from_bins(line, plan, work, 0, column)
        for i in range(max(-top, 0), min(rows, height - top)):
            value, at = conjugate(load(line, i * WIDTH)) * ramp[i], (top + i) * width + left + column
            if stop - start == WIDTH:
                store(image, at, load(image, at) + value)
            else:
                store(line, i * WIDTH, value)
                for j in range(start, stop):
                    image[top + i, left + column + j] += line[i * WIDTH + j]


@helper
def _clear(line: Array, start: int, stop: int) -> None:
    for place in range(start, stop):
        store(line, place * WIDTH, lanes.zeros(line))


@helper
def _spread(corners: Array, ramps: Array, columns: int, plan: Plan, work: Array, line: Array, total: Array) -> None:
    """Filter the rows of work[0] and work[1], which hold the block times each vertical ramp.

    The conjugate of the block's blur is left in work[0].
    """
    side = len(plan[2])
    for index in range(work.shape[1]):
        _clear(total, 0, side)
        for lower in range(corners.shape[0]):
            for right in range(corners.shape[1]):
                source, spectrum = work[lower, index], corners[lower, right, index]
                for j in range(columns):
                    store(line, j * WIDTH, load(source, j * WIDTH) * ramps[right, j])
                _clear(line, columns, side)
                transform(line, plan)
                for at in range(0, side * WIDTH, WIDTH):
                    store(total, at, load(total, at) + conjugate(times(load(line, at), load(spectrum, at), 1.0)))
        transform_back(total, plan)
        target = work[0, index]
        for at in range(0, side * WIDTH, WIDTH):
            store(target, at, load(total, at))


@helper
def _gather(corners: Array, ramps: Array, columns: int, plan: Plan, work: Array, line: Array, total: Array) -> None:
    """Apply the adjoint of `_spread`."""
    side = len(plan[2])
    for index in range(work.shape[1]):
        source = work[0, index]
        for at in range(0, side * WIDTH, WIDTH):
            store(total, at, load(source, at))
        transform(total, plan)
        for lower in range(corners.shape[0]):
            target = work[lower, index]
            _clear(target, 0, side)
            for right in range(corners.shape[1]):
                spectrum = corners[lower, right, index]
                for at in range(0, side * WIDTH, WIDTH):
                    store(line, at, conjugate(times(load(total, at), load(spectrum, at), -1.0)))
                transform_back(line, plan)
                for j in range(columns):
                    store(target, j * WIDTH, load(target, j * WIDTH) + load(line, j * WIDTH) * ramps[right, j])


@parallel
def _rows_of_blocks(
    part: Part, scene: Array, image: Array, is_adjoint: bool, chosen: Array, axes: Any, spectra: Array, scratch: Any
) -> None:
    """Blur the rows of blocks in `chosen`, whose blurs must not overlap. Each thread takes whole rows."""
    (tall, ramps_down, down), (wide, ramps_across, across), level = axes
    work, (line, total) = scratch[0][part[2]], (scratch[1][part[2], 0], scratch[1][part[2], 1])
    above, before = scene.shape[1] - image.shape[1], scene.shape[2] - image.shape[2]
    start, stop = share(part, len(chosen) * len(scene))
    for item in range(start, stop):
        block, channel = tall[chosen[item // len(scene)]], item % len(scene)
        top, rows, node_row = block[0], block[1], block[2]
        for number in range(len(wide)):
            left, columns, node_column = wide[number, 0], wide[number, 1], wide[number, 2]
            corners = spectra[node_row : node_row + 2, node_column : node_column + 2]
            ramps, blurred = ramps_across[:, left:], (top - above, left - before, rows + above, columns + before)
            if is_adjoint:
                _down(image[channel], *blurred, level, work[0], line, down)
                _gather(corners, ramps, columns, across, work, line, total)
                for lower in range(len(corners)):
                    _up(scene[channel], top, left, rows, columns, ramps_down[lower][top:], work[lower], line, down)
            else:
                for lower in range(len(corners)):
                    _down(scene[channel], top, left, rows, columns, ramps_down[lower][top:], work[lower], line, down)
                _spread(corners, ramps, columns, across, work, line, total)
                _up(image[channel], *blurred, level, work[0], line, down)


def _blocks(places: np.ndarray, count: int, reach: int, multiple: int, dtype: Any) -> _Axis:
    """Cut the cells along one axis into blocks, for the transform length that makes the least work."""
    nodes = np.minimum(places.astype(np.intp), max(count - 2, 0))
    edges = np.array([0, *np.flatnonzero(np.diff(nodes)) + 1, len(nodes)])
    longest = max(_CACHED_SIDE, 5 * reach)
    sides = {multiple * fast_length(-(-side // multiple)) for side in range(reach + 1, longest + 1)}

    def pieces(side: int) -> np.ndarray:
        return -(-np.diff(edges) // (side - reach))

    side = min(sorted(sides), key=lambda side: pieces(side).sum() * side * math.log(8 * side))
    cells = zip(edges, edges[1:], pieces(side), strict=False)
    starts = np.concatenate([first + (end - first) * np.arange(parts) // parts for first, end, parts in cells])
    blocks = np.stack([starts, np.diff(starts, append=len(nodes)), nodes[starts]], 1).astype(np.intp)
    return blocks, np.stack([1 - (places - nodes), places - nodes]).astype(dtype), fourier_plan(side, dtype)


class FieldBlur:
    """The `Operator` for a PSF field on a plane."""

    def __init__(self, nodes: np.ndarray, places: Sequence[np.ndarray], like: Tensor) -> None:
        """Prepare the blur for (rows, columns, height, width) PSFs.

        `places` gives the position of each of the scene's rows and columns, in units of the nodes' spacing.
        """
        rows, columns, height, width = nodes.shape
        dtype = like.new_empty(0).numpy().dtype
        down = _blocks(places[0], rows, height - 1, 2, dtype)
        across = _blocks(places[1], columns, width - 1, WIDTH, dtype)
        grid = 1, len(down[2][2]), len(across[2][2])
        self._axes = down, across, np.ones(grid[1], dtype)
        fourier, kernel = LaneFourier(grid, like), like.new_zeros(grid)
        self._spectra = like.new_empty(rows, columns, grid[1] // WIDTH + 1, grid[2] * WIDTH)
        for node in np.ndindex(rows, columns):
            kernel[0, :height, :width] = like.new_tensor(nodes[node] / math.prod(grid))
            self._spectra[node] = torch.view_as_real(fourier.spectrum(kernel)).flatten(1)
        # Rows of blocks that lie this far apart write to different rows of the image, and can run at once.
        starts, lengths, _ = down[0].T
        apart = int((np.searchsorted(starts, starts + lengths + height - 1) - np.arange(len(starts))).max())
        self._turns = [np.arange(first, len(starts), apart, dtype=np.intp) for first in range(apart)]
        self._grid, self._scratch = grid, (np.empty(0, dtype),) * 2

    def _run(self, scene: Tensor, image: Tensor, is_adjoint: bool, chosen: np.ndarray) -> None:
        if len(self._scratch[0]) < thread_count():
            work = (2, self._spectra.shape[2], 1, self._grid[2] * WIDTH), (2, max(self._grid) * WIDTH)
            spectra, lines = (np.zeros((thread_count(), *shape), self._scratch[0].dtype) for shape in work)
            self._scratch = spectra, lines
        planes = scene.flatten(0, 1), image.flatten(0, 1)
        parts = len(chosen) * len(planes[0])
        _rows_of_blocks(parts, *planes, is_adjoint, chosen, self._axes, self._spectra, self._scratch)

    def forward(self, x: Tensor, out: Tensor) -> None:
        out.zero_()
        for chosen in self._turns:
            self._run(x, out, False, chosen)

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        self._run(out.zero_(), r, True, np.arange(len(self._axes[0][0]), dtype=np.intp))
