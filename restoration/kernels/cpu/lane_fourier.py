"""Circular convolution by a mixed-radix FFT that transforms eight lines at once, one in each SIMD lane.

A general FFT must sort its output and write it to memory. A filter needs neither, so this one leaves the
frequencies in digit-reversed order, and multiplies and transforms back while a block is still in the cache.
There are three passes: down the columns, along the other axes and back, and back up the columns.
"""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, thread_count
from restoration.kernels.cpu import lanes
from restoration.kernels.cpu.butterflies import Plan, fourier_plan, transform, transform_back
from restoration.kernels.cpu.lanes import HALF, WIDTH, conjugate, load, store, times_i
from restoration.kernels.interface import Shape

_SPECTRUM, _FILTER, _FILTER_CONJUGATE = range(3)
_AHEAD = 24  # Rows to prefetch ahead, because the processor does not predict a walk down a column.


@helper
def _bin_offset(work: Array, frequency: int, plane: int, column: int) -> int:
    _, depth, row = work.shape
    return (frequency // HALF * depth + plane) * row + column * WIDTH + frequency % HALF


@helper
def _prefetch_bins(work: Array, frequency: int, plane: int, column: int) -> None:
    """Prefetch this frequency's share of the bins. Eight frequencies share sixteen values, so each asks for two."""
    at = _bin_offset(work, frequency, plane, column + 2 * (frequency % HALF))
    lanes.prefetch(work, at)
    lanes.prefetch(work, at + WIDTH)


@helper
def strip_to_bins(line: Array, plan: Plan, work: Array, plane: int, column: int) -> None:
    """Transform sixteen real columns as eight complex ones, and separate their spectra by symmetry."""
    places = plan[2]
    transform(line, plan)
    for k in range(len(places) // 2 + 1):
        value, mirror = load(line, places[k] * WIDTH), conjugate(load(line, places[-k] * WIDTH))
        at = _bin_offset(work, k, plane, column)
        _prefetch_bins(work, k + 2 * HALF, plane, column)
        lanes.store_across(work, at, (value + mirror) * 0.5)
        lanes.store_across(work, at + HALF * WIDTH, times_i(mirror - value) * 0.5)


@helper
def strip_from_bins(line: Array, plan: Plan, work: Array, plane: int, column: int) -> None:
    """Invert `strip_to_bins`. Both the bins and the result are conjugated."""
    places = plan[2]
    for k in range(len(places) // 2 + 1):
        at = _bin_offset(work, k, plane, column)
        _prefetch_bins(work, k + 2 * HALF, plane, column)
        left, right = lanes.load_across(work, at), times_i(lanes.load_across(work, at + HALF * WIDTH))
        store(line, places[-k] * WIDTH, conjugate(left + right))
        store(line, places[k] * WIDTH, left - right)
    transform_back(line, plan)


@helper
def times(value: Any, gain: Any, sign: float) -> Any:
    """Return value·gain, or value·conj(gain) if the sign is −1. `gain` is interleaved, as in torch."""
    return value * lanes.real_parts(gain) + times_i(value) * (lanes.imaginary_parts(gain) * sign)


@parallel
def _columns_forward(part: Part, x: Array, work: Array, plan: Plan, scratch: Array) -> None:
    line, height = scratch[part[2]], len(plan[2])
    strips = work.shape[2] // WIDTH**2
    start, stop = share(part, len(x) * strips)
    for item in range(start, stop):
        plane, column = item // strips, item % strips * WIDTH
        rows, columns = x.shape[1], min(WIDTH, x.shape[2] - column)
        for i in range(height):
            if i < rows and columns == WIDTH:
                lanes.prefetch(x, (plane * rows + i + _AHEAD) * x.shape[2] + column + WIDTH)
                store(line, i * WIDTH, load(x, (plane * rows + i) * x.shape[2] + column))
            else:
                store(line, i * WIDTH, lanes.zeros(line))
                for j in range(columns if i < rows else 0):
                    line[i * WIDTH + j] = x[plane, i, column + j]
        strip_to_bins(line, plan, work, plane, column)


@helper
def _filter_line(line: Array, plan: Plan, spectrum: Array, mode: int) -> None:
    """Transform a line, and either store it as the spectrum, or filter it and leave the conjugated inverse."""
    transform(line, plan)
    sign = line.dtype.type(-1 if mode == _FILTER_CONJUGATE else 1)
    for at in range(0, len(plan[2]) * WIDTH, WIDTH):
        if mode == _SPECTRUM:
            store(spectrum, at, load(line, at))
        else:
            store(line, at, conjugate(times(load(line, at), load(spectrum, at), sign)))
    if mode != _SPECTRUM:
        transform_back(line, plan)


@parallel
def _filter_rows(part: Part, work: Array, across: Plan, spectrum: Array, mode: int) -> None:
    """Filter the rows of a single plane."""
    start, stop = share(part, len(work))
    for index in range(start, stop):
        _filter_line(work[index, 0], across, spectrum[index], mode)


@parallel
def _solve_rows(part: Part, x_work: Array, y_work: Array, across: Plan, blur: Array, inverse: Array) -> None:
    start, stop = share(part, len(x_work))
    for index in range(start, stop):
        x, y = x_work[index, 0], y_work[index, 0]
        transform(x, across)
        transform(y, across)
        for at in range(0, len(across[2]) * WIDTH, WIDTH):
            gain = load(blur[index], at)
            solution = times(load(x, at) + times(load(y, at), gain, -1.0), load(inverse[index], at), 1.0)
            store(x, at, conjugate(solution))
            store(y, at, conjugate(times(solution, gain, 1.0)))
        transform_back(x, across)
        transform_back(y, across)


@parallel
def _filter_planes(
    part: Part, work: Array, plans: Any, spectrum: Array, mode: int, given: int, wanted: int, scratch: Array
) -> None:
    """Filter a volume along its width and depth.

    The first `given` planes hold data and the others count as zeros. The first `wanted` planes are transformed back.
    """
    (across, through), line, depth = plans, scratch[part[2]], work.shape[1]
    start, stop = share(part, len(work))
    for index in range(start, stop):
        block = work[index]
        for plane in range(given):
            transform(block[plane], across)
        # A column is copied out, because in place its values lie a power of two apart and evict each other.
        for at in range(0, len(across[2]) * WIDTH, WIDTH):
            for plane in range(depth):
                store(line, plane * WIDTH, load(block[plane], at) if plane < given else lanes.zeros(line))
            _filter_line(line, through, spectrum[index, at * depth :], mode)
            for plane in range(wanted):
                store(block[plane], at, load(line, plane * WIDTH))
        for plane in range(wanted):
            transform_back(block[plane], across)


@parallel
def _columns_back(part: Part, work: Array, out: Array, plan: Plan, scale: float, scratch: Array) -> None:
    line = scratch[part[2]]
    planes, rows, width = out.shape
    strips = (width + WIDTH - 1) // WIDTH
    start, stop = share(part, planes * strips)
    for item in range(start, stop):
        plane, column = item // strips, item % strips * WIDTH
        strip_from_bins(line, plan, work, plane, column)
        for i in range(rows):
            value = conjugate(load(line, i * WIDTH)) * scale
            if column + WIDTH <= width:
                lanes.prefetch(out, (plane * rows + i + _AHEAD) * width + column + WIDTH)
                store(out, (plane * rows + i) * width + column, value)
            else:
                store(line, i * WIDTH, value)
                for j in range(width - column):
                    out[plane, i, column + j] = line[i * WIDTH + j]


class LaneFourier:
    """The `Fourier` interface for grids whose sizes have no prime factor above 5."""

    def __init__(self, grid: Shape, like: Tensor) -> None:
        depth, height, width = grid
        # Eight column frequencies share a value; the width is padded to whole strips.
        self._work = like.new_zeros(height // 2 // HALF + 1, depth, -(-width // WIDTH) * WIDTH**2)
        self._scratch = like.new_empty(0)
        self._through, self._down, self._across = (fourier_plan(size, self._work.numpy().dtype) for size in grid)
        self._grid, self._parts = grid, part_count(math.prod(grid))

    def _down_columns(self, image: Array, work: Tensor) -> None:
        if len(self._scratch) < thread_count():
            self._scratch = self._work.new_empty(thread_count(), max(self._grid[:2]) * WIDTH)
        _columns_forward(self._parts, image, work, self._down, self._scratch)

    def _up_columns(self, work: Tensor, image: Array) -> None:
        _columns_back(self._parts, work, image, self._down, 1 / math.prod(self._grid), self._scratch)

    def _forward(self, image: Array, spectrum: Tensor, mode: int, wanted: int = 0) -> None:
        self._down_columns(image, self._work)
        if self._grid[0] == 1:
            _filter_rows(self._parts, self._work, self._across, spectrum, mode)
        else:
            plans = self._across, self._through
            _filter_planes(self._parts, self._work, plans, spectrum, mode, len(image), wanted, self._scratch)

    def spectrum(self, kernel: Tensor) -> Tensor:
        """Return the spectrum, with the shape (blocks, width, depth, eight vertical frequencies)."""
        depth, _, width = self._grid
        values = self._work.new_empty(len(self._work), width, depth, WIDTH)
        self._forward(kernel.contiguous().numpy(), values.flatten(1), _SPECTRUM)
        return torch.complex(values[..., :HALF], values[..., HALF:])

    def frequencies(self) -> list[Tensor]:
        bins = (
            np.argsort(self._through[2])[:, None],
            np.arange(len(self._work) * HALF).reshape(-1, 1, 1, HALF),
            np.argsort(self._across[2])[:, None, None],
        )
        return [self._work.new_tensor(index / size) for index, size in zip(bins, self._grid, strict=True)]

    def filter(self, x: Tensor, spectrum: Tensor, out: Tensor, conjugate: bool = False) -> None:
        for source, target in zip(x.numpy(), out.numpy(), strict=True):
            self._forward(source, _by_block(spectrum), _FILTER_CONJUGATE if conjugate else _FILTER, len(target))
            self._up_columns(self._work, target)

    @functools.cached_property
    def _second_work(self) -> Tensor:
        return torch.zeros_like(self._work)

    def solve(self, x: Tensor, y: Tensor, blur: Tensor, inverse: Tensor, out: Tensor) -> None:
        if self._grid[0] > 1:  # A stack has no memory to spare for a second spectrum.
            self.filter(y, blur, out, conjugate=True)
            self.filter(x.add_(out), inverse, out)
            self.filter(out, blur, y)
            return
        for x_plane, y_plane, target in zip(x.numpy(), y.numpy(), out.numpy(), strict=True):
            self._down_columns(x_plane, self._work)
            self._down_columns(y_plane, self._second_work)
            _solve_rows(self._parts, self._work, self._second_work, self._across, _by_block(blur), _by_block(inverse))
            self._up_columns(self._work, target)
            self._up_columns(self._second_work, y_plane)


def _by_block(spectrum: Tensor) -> Tensor:
    return torch.view_as_real(spectrum).view(len(spectrum), -1)
