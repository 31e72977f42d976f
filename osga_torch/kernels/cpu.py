"""The optimizer's vector passes, fused with Numba. plain.py defines what each one computes.

Loops use selects, not branches or min/max, which is what lets them vectorise. Sums run in the vector's own
precision within a short block, spread over the SIMD lanes, and in float64 across blocks.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import overload
from numpy.typing import NDArray
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.plain import HASH_FACTORS
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share

Array = NDArray[Any]
BLOCK = 1024


def pick(bound: Any, i: int) -> Any:
    """Return bound[i] for a vector of bounds, or the bound itself if it is a single number."""


@overload(pick, strict=False, jit_options={"_nrt": False, "forceinline": True})  # type: ignore[typeddict-unknown-key]
def _compile_pick(bound: Any, i: Any) -> Any:
    return (lambda bound, i: bound[np.uintp(i)]) if isinstance(bound, types.Array) else (lambda bound, i: bound)


@helper
def clip(value: Any, lower: Any, upper: Any) -> Any:
    value = value if value > lower else lower
    return value if value < upper else upper


@helper
def _split_block(centre: Array, h: Array, t: Any, lower: Any, upper: Any, first: int, sums: Array) -> None:
    """Add one block's part of `split` to the sums. The block `centre`, `h` starts at index `first` of the bounds."""
    real = h.dtype.type
    zero = free_slope = clipped_slope = clipped_square = real(0)
    for i in range(h.size):
        step = h[i] * -t if h[i] != zero else zero
        d = clip(step, real(pick(lower, first + i)) - centre[i], real(pick(upper, first + i)) - centre[i])
        free = d if d == step else zero
        clipped = zero if d == step else d
        free_slope += h[i] * free
        clipped_slope += h[i] * clipped
        clipped_square += clipped * clipped
    sums[0] += free_slope
    sums[1] += clipped_slope
    sums[2] += clipped_square


@parallel
def _split(part: Part, sums: Array, centre: Array, h: Array, t: float, lower: Any, upper: Any) -> None:
    start, stop = share(part, h.size)
    for first in range(start, stop, BLOCK):
        at = slice(first, min(first + BLOCK, stop))
        _split_block(centre[at], h[at], h.dtype.type(t), lower, upper, first, sums[part[0]])


@parallel
def _move(
    part: Part, out: Array, base: Array | None, alpha: float, centre: Array, h: Array, t: float, lower: Any, upper: Any
) -> None:
    real = h.dtype.type
    start, stop = share(part, h.size)
    at = slice(start, stop)
    out, centre, h = out[at], centre[at], h[at]
    origin = out if base is None else base[at]
    for i in range(h.size):
        low, high = real(pick(lower, start + i)), real(pick(upper, start + i))
        u = clip(centre[i] - real(t) * h[i] if h[i] != real(0) else centre[i], low, high)
        out[i] = clip(origin[i] + real(alpha) * (u - origin[i]), low, high)


@helper
def _mix_block(g: Array, h: Array, x: Array, centre: Array, alpha: Any, mu: Any, sums: Array) -> None:
    cut_slope = distance = magnitude = h.dtype.type(0)
    for i in range(h.size):
        offset = x[i] - centre[i]
        cut_slope += g[i] * offset
        distance += offset * offset
        magnitude += abs(g[i]) * (abs(x[i]) + abs(offset))
        g[i] = h[i] + alpha * (g[i] - mu * offset - h[i])
    sums[0] += cut_slope
    sums[1] += distance
    sums[2] += magnitude


@parallel
def _mix(
    part: Part,
    sums: Array,
    g: Array,
    h: Array,
    x: Array,
    centre: Array,
    scalars: tuple[float, float, float],
    lower: Any,
    upper: Any,
) -> None:
    real = h.dtype.type
    alpha, mu, t = real(scalars[0]), real(scalars[1]), real(scalars[2])
    start, stop = share(part, h.size)
    for first in range(start, stop, BLOCK):
        at = slice(first, min(first + BLOCK, stop))
        _mix_block(g[at], h[at], x[at], centre[at], alpha, mu, sums[part[0]])
        _split_block(centre[at], g[at], t, lower, upper, first, sums[part[0]][3:])


@parallel
def _chord(part: Part, sums: Array, x: Array, g: Array, other: Array, other_g: Array) -> None:
    start, stop = share(part, x.size)
    for first in range(start, stop, BLOCK):
        slope = other_slope = magnitude = x.dtype.type(0)
        for i in range(np.uintp(first), np.uintp(min(first + BLOCK, stop))):
            slope += g[i] * (x[i] - other[i])
            other_slope += other_g[i] * (x[i] - other[i])
            magnitude += (abs(g[i]) + abs(other_g[i])) * (abs(x[i]) + abs(other[i]))
        sums[part[0], 0] += slope
        sums[part[0], 1] += other_slope
        sums[part[0], 2] += magnitude


@parallel
def _checksum(part: Part, sums: Array, words: Array) -> None:
    start, stop = share(part, words.size)
    total = 0
    for i in range(np.uintp(start), np.uintp(stop)):
        mixed = np.int32(words[i] ^ (np.int32(i) * HASH_FACTORS[0]))
        mixed = np.int32((mixed ^ (mixed >> 15)) * HASH_FACTORS[1])
        total += np.int32((mixed ^ (mixed >> 15)) * HASH_FACTORS[2])  # type: ignore[assignment]
    sums[part[0], 0] = total


def new_sums(parts: int) -> Array:
    """Return a row of accumulators for each part, wide enough that no two threads share a cache line."""
    return np.zeros((parts, 16))


def split(centre: Tensor, h: Tensor, t: float, box: Box) -> list[float]:
    sums = new_sums(part_count(h.numel()))
    _split(len(sums), sums, centre, h, t, *box)
    return sums.sum(0)[:3].tolist()


def move(out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float, box: Box) -> None:
    # Working in place is compiled apart: overlapping arguments would send the loop down its scalar path.
    _move(part_count(h.numel()), out, None if base is out else base, alpha, centre, h, t, *box)


def mix(g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float, box: Box) -> list[float]:
    sums = new_sums(part_count(h.numel()))
    _mix(len(sums), sums, g, h, x, centre, (alpha, mu, t), *box)
    return sums.sum(0)[:6].tolist()


def chord(x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[float]:
    sums = new_sums(part_count(x.numel()))
    _chord(len(sums), sums, x, g, other, other_g)
    return sums.sum(0)[:3].tolist()


def checksum(x: Tensor) -> float:
    sums = new_sums(part_count(x.numel()))
    _checksum(len(sums), sums, x.numpy().view(np.int32))
    return float(sums[:, 0].sum())
