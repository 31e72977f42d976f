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
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, subroutine, thread_count
from restoration.kernels.cpu import lanes
from restoration.kernels.cpu.lanes import HALF, WIDTH, conjugate, load, store, times_i
from restoration.kernels.interface import Shape, radices

# For one length: the radices in order, the roots of unity as (cos, sin) rows, and where each frequency lands.
Plan = tuple[Array, Array, Array]

_SIN_60 = math.sqrt(3) / 2
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)
# Numba would compile a function again for each plain constant that it is called with.
_NO, _YES, FIRST, NEXT = np.False_, np.True_, np.intp(0), np.intp(WIDTH)
_SPECTRUM, _FILTER, _FILTER_CONJUGATE = range(3)


@functools.lru_cache(maxsize=64)
def fourier_plan(length: int, dtype: Any) -> Plan:
    stages = radices(length) or []
    angles = -2 * np.pi * np.arange(length) / length
    places = np.arange(length).reshape(stages).T.ravel()
    return np.array(stages, np.intp), np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype), places


@helper
def _turned(value: Any, roots: Array, power: int) -> Any:
    row = np.uintp(power)  # Unsigned, so that no test for a negative index is compiled.
    return value * roots[row, 0] + times_i(value) * roots[row, 1]


@helper
def _read(line: Array, at: int, roots: Array, power: int, turn: bool) -> Any:
    value = load(line, at)
    return _turned(value, roots, power) if turn else value


@helper
def _write(line: Array, at: int, roots: Array, power: int, turn: bool, value: Any) -> None:
    store(line, at, _turned(value, roots, power) if turn else value)


@helper
def _butterfly(line: Array, at: int, gap: int, radix: int, roots: Array, power: int, before: bool, after: bool) -> None:
    """A DFT of `radix` points in place; point k is turned by root k·power, before or after."""
    a, b = load(line, at), _read(line, at + gap, roots, power, before)
    if radix == 2:
        store(line, at, a + b)
        _write(line, at + gap, roots, power, after, a - b)
        return
    c = _read(line, at + 2 * gap, roots, 2 * power, before)
    if radix == 3:
        even, odd = a - (b + c) * 0.5, times_i(b - c) * _SIN_60
        store(line, at, a + (b + c))
        _write(line, at + gap, roots, power, after, even - odd)
        _write(line, at + 2 * gap, roots, 2 * power, after, even + odd)
        return
    d = _read(line, at + 3 * gap, roots, 3 * power, before)
    if radix == 4:
        even, odd = a - c, times_i(b - d)
        store(line, at, (a + c) + (b + d))
        _write(line, at + gap, roots, power, after, even - odd)
        _write(line, at + 2 * gap, roots, 2 * power, after, (a + c) - (b + d))
        _write(line, at + 3 * gap, roots, 3 * power, after, even + odd)
        return
    e = _read(line, at + 4 * gap, roots, 4 * power, before)
    outer, inner, outer_odd, inner_odd = b + e, c + d, times_i(b - e), times_i(c - d)
    store(line, at, a + outer + inner)
    even, odd = a + outer * _COS_72 + inner * _COS_144, outer_odd * _SIN_72 + inner_odd * _SIN_144
    _write(line, at + gap, roots, power, after, even - odd)
    _write(line, at + 4 * gap, roots, 4 * power, after, even + odd)
    even, odd = a + outer * _COS_144 + inner * _COS_72, outer_odd * _SIN_144 - inner_odd * _SIN_72
    _write(line, at + 2 * gap, roots, 2 * power, after, even - odd)
    _write(line, at + 3 * gap, roots, 3 * power, after, even + odd)


@helper
def _butterflies(line: Array, first: int, stride: int, span: int, radix: int, roots: Array, back: bool) -> None:
    count, groups = span // radix, len(roots) // span
    for group in range(groups):
        at = first + group * span * stride
        _butterfly(line, at, count * stride, radix, roots, np.intp(0), _NO, _NO)
        for j in range(1, count):
            _butterfly(line, at + j * stride, count * stride, radix, roots, j * groups, back, not back)


@helper
def _stage(line: Array, first: int, stride: int, span: int, radix: int, roots: Array, back: bool) -> None:
    # Spelling each radix out compiles a loop for it with no branch inside.
    if radix == 4:
        _butterflies(line, first, stride, span, np.intp(4), roots, back)
    elif radix == 3:
        _butterflies(line, first, stride, span, np.intp(3), roots, back)
    elif radix == 2:
        _butterflies(line, first, stride, span, np.intp(2), roots, back)
    else:
        _butterflies(line, first, stride, span, np.intp(5), roots, back)


@subroutine
def transform(line: Array, first: int, stride: int, plan: Plan) -> None:
    """The DFT in place, from natural to digit-reversed order."""
    stages, roots, _ = plan
    span = len(roots)
    for radix in stages:
        _stage(line, first, stride, span, radix, roots, _NO)
        span //= radix


@subroutine
def transform_back(line: Array, first: int, stride: int, plan: Plan) -> None:
    """The same DFT from digit-reversed to natural order. On conjugated data it is the inverse."""
    stages, roots, _ = plan
    span = np.intp(1)
    for radix in stages[::-1]:
        span *= radix
        _stage(line, first, stride, span, radix, roots, _YES)


@helper
def _bin_offset(work: Array, frequency: int, plane: int, column: int) -> int:
    _, depth, width, _ = work.shape
    return ((frequency // HALF * depth + plane) * width + column) * WIDTH + frequency % HALF


@helper
def strip_to_bins(line: Array, plan: Plan, work: Array, plane: int, column: int) -> None:
    """Sixteen real columns are transformed as eight complex ones, and told apart by their symmetry."""
    places = plan[2]
    transform(line, FIRST, NEXT, plan)
    for k in range(len(places) // 2 + 1):
        value, mirror = load(line, places[k] * WIDTH), conjugate(load(line, places[-k] * WIDTH))
        at = _bin_offset(work, k, plane, column)
        lanes.store_across(work, at, (value + mirror) * 0.5)
        lanes.store_across(work, at + HALF * WIDTH, times_i(mirror - value) * 0.5)


@helper
def strip_from_bins(line: Array, plan: Plan, work: Array, plane: int, column: int) -> None:
    """The way back, from conjugates to conjugates."""
    places = plan[2]
    for k in range(len(places) // 2 + 1):
        at = _bin_offset(work, k, plane, column)
        left, right = lanes.load_across(work, at), times_i(lanes.load_across(work, at + HALF * WIDTH))
        store(line, places[-k] * WIDTH, conjugate(left + right))
        store(line, places[k] * WIDTH, left - right)
    transform_back(line, FIRST, NEXT, plan)


@helper
def times(value: Any, gain: Any, sign: float) -> Any:
    """`gain` is as torch keeps complex numbers. With the sign −1, it is conjugated."""
    return value * lanes.real_parts(gain) + times_i(value) * (lanes.imaginary_parts(gain) * sign)


@parallel
def _columns_forward(part: Part, x: Array, work: Array, plan: Plan, scratch: Array) -> None:
    line, height = scratch[part[2]], len(plan[2])
    strips = work.shape[2] // WIDTH
    start, stop = share(part, len(x) * strips)
    for item in range(start, stop):
        plane, column = item // strips, item % strips * WIDTH
        rows, columns = x.shape[1], min(WIDTH, x.shape[2] - column)
        for i in range(height):
            if i < rows and columns == WIDTH:
                store(line, i * WIDTH, load(x, (plane * rows + i) * x.shape[2] + column))
            else:
                store(line, i * WIDTH, lanes.zeros(line))
                for j in range(columns if i < rows else 0):
                    line[i * WIDTH + j] = x[plane, i, column + j]
        strip_to_bins(line, plan, work, plane, column)


@parallel
def _filter_rows(
    part: Part, work: Array, across: Plan, through: Plan, spectrum: Array, mode: int, given: int, wanted: int
) -> None:
    """Transform along width and depth; unless only that is wanted, multiply and return the conjugated inverse.

    So many planes are `given`, and the rest count as zeros; and so many are `wanted` back.
    """
    blocks, depth, padded, _ = work.shape
    width, sign = len(across[2]), work.dtype.type(-1 if mode == _FILTER_CONJUGATE else 1)
    start, stop = share(part, blocks)
    for index in range(start, stop):
        block = work[index]
        for plane in range(given):
            transform(block, plane * padded * WIDTH, NEXT, across)
        for at in range(given * padded * WIDTH, block.size, WIDTH):
            store(block, at, lanes.zeros(block))
        for column in range(width if depth > 1 else 0):
            transform(block, column * WIDTH, padded * WIDTH, through)
        if mode == _SPECTRUM:
            continue
        for at in range(0, block.size, WIDTH):
            store(block, at, conjugate(times(load(block, at), load(spectrum, index * block.size + at), sign)))
        for column in range(width if depth > 1 else 0):
            transform_back(block, column * WIDTH, padded * WIDTH, through)
        for plane in range(wanted):
            transform_back(block, plane * padded * WIDTH, NEXT, across)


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
                store(out, (plane * rows + i) * width + column, value)
            else:
                store(line, i * WIDTH, value)
                for j in range(width - column):
                    out[plane, i, column + j] = line[i * WIDTH + j]


class LaneFourier:
    """The `Fourier` interface for grids whose sizes all have `radices`."""

    def __init__(self, grid: Shape, like: Tensor) -> None:
        depth, height, width = grid
        # Eight column frequencies share a value; the width is padded to whole strips.
        self._work = like.new_zeros(height // 2 // HALF + 1, depth, -(-width // WIDTH) * WIDTH, WIDTH)
        self._scratch = like.new_empty(0)
        self._through, self._down, self._across = (fourier_plan(size, self._work.numpy().dtype) for size in grid)
        self._grid, self._parts = grid, part_count(math.prod(grid))

    def _forward(self, image: Array, spectrum: Tensor, mode: int, wanted: int = 0) -> None:
        if len(self._scratch) < thread_count():
            self._scratch = self._work.new_empty(thread_count(), self._grid[1] * WIDTH)
        _columns_forward(self._parts, image, self._work, self._down, self._scratch)
        _filter_rows(self._parts, self._work, self._across, self._through, spectrum, mode, len(image), wanted)

    def spectrum(self, kernel: Tensor) -> Tensor:
        self._forward(kernel.contiguous().numpy(), self._work.view(-1), _SPECTRUM)
        return torch.complex(self._work[..., :HALF], self._work[..., HALF:])

    def frequencies(self) -> list[Tensor]:
        blocks, _, padded, _ = self._work.shape
        bins = (
            np.argsort(self._through[2])[:, None, None],
            np.arange(blocks * HALF).reshape(blocks, 1, 1, HALF),
            np.resize(np.argsort(self._across[2]), padded)[:, None],
        )
        return [self._work.new_tensor(index / size) for index, size in zip(bins, self._grid, strict=True)]

    def filter(self, x: Tensor, spectrum: Tensor, out: Tensor, conjugate: bool = False) -> None:
        gains, scale = torch.view_as_real(spectrum).view(-1), 1 / math.prod(self._grid)
        for source, target in zip(x.numpy(), out.numpy(), strict=True):
            self._forward(source, gains, _FILTER_CONJUGATE if conjugate else _FILTER, len(target))
            _columns_back(self._parts, self._work, target, self._down, scale, self._scratch)
