"""The DFT of eight lines at once, one in each SIMD lane. The frequencies are left in digit-reversed order.

Kernels call it by its address. Linked into each of them, it would be optimised again for each, which takes seconds.
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import helper
from restoration.kernels.cpu.addresses import address_of, call
from restoration.kernels.cpu.lanes import WIDTH, load, store, times_i
from restoration.kernels.interface import radices

# A plan holds the radices in order, the roots of unity as (cos, sin) rows, each frequency's position, and the
# addresses of the two transforms.
Plan = tuple[Array, Array, Array, tuple[int, int]]

_SIN_60 = math.sqrt(3) / 2
_COS_72, _SIN_72 = math.cos(0.4 * math.pi), math.sin(0.4 * math.pi)
_COS_144, _SIN_144 = math.cos(0.8 * math.pi), math.sin(0.8 * math.pi)
_NO, _YES = np.False_, np.True_  # Numba would compile a function again for each plain constant that it is called with.


@helper
def _turned(value: Any, roots: Array, power: int) -> Any:
    """Return the value multiplied by a twiddle factor, which is a power of the root of unity."""
    row = np.uintp(power)  # The index is unsigned, so that no test for a negative one is compiled.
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
    """Compute a DFT of `radix` points in place. Point k gets the twiddle factor k·power, before or after it."""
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
def _butterflies(line: Array, span: int, radix: int, roots: Array, back: bool) -> None:
    count, groups = span // radix, len(roots) // span
    for group in range(groups):
        at = group * span * WIDTH
        _butterfly(line, at, count * WIDTH, radix, roots, np.intp(0), _NO, _NO)
        for j in range(1, count):
            _butterfly(line, at + j * WIDTH, count * WIDTH, radix, roots, j * groups, back, not back)


@helper
def _stage(line: Array, span: int, radix: int, roots: Array, back: bool) -> None:
    # Spelling each radix out compiles a loop for it with no branch inside.
    if radix == 4:
        _butterflies(line, span, np.intp(4), roots, back)
    elif radix == 3:
        _butterflies(line, span, np.intp(3), roots, back)
    elif radix == 2:
        _butterflies(line, span, np.intp(2), roots, back)
    else:
        _butterflies(line, span, np.intp(5), roots, back)


def _forward(line: Array, stages: Array, roots: Array) -> None:
    span = len(roots)
    for radix in stages:
        _stage(line, span, radix, roots, _NO)
        span //= radix


def _back(line: Array, stages: Array, roots: Array) -> None:
    span = np.intp(1)
    for radix in stages[::-1]:
        span *= radix
        _stage(line, span, radix, roots, _YES)


@functools.lru_cache(maxsize=64)
def fourier_plan(length: int, dtype: Any) -> Plan:
    """Return the tables and the compiled code for transforms of one length and NumPy type."""
    stages, real = radices(length) or [], getattr(types, np.dtype(dtype).name)
    angles = -2 * np.pi * np.arange(length) / length
    roots = np.stack([np.cos(angles), np.sin(angles)], 1).astype(dtype)
    forward, back = (address_of(one, real[::1], types.intp[::1], real[:, ::1]) for one in (_forward, _back))
    return np.array(stages, np.intp), roots, np.arange(length).reshape(stages).T.ravel(), (forward, back)


@helper
def transform(line: Array, plan: Plan) -> None:
    """Compute the DFT in place, from natural to digit-reversed order. The line must be flat and contiguous."""
    call(plan[3][0], (line, plan[0], plan[1]))


@helper
def transform_back(line: Array, plan: Plan) -> None:
    """Compute the same DFT from digit-reversed to natural order. On conjugated data it is the inverse."""
    call(plan[3][1], (line, plan[0], plan[1]))
