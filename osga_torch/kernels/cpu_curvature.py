"""The quasi-Newton search's passes, fused with Numba. plain_curvature.py defines what each one computes.

Each reads the pairs once, a block at a time, and does all of its work on that block while it is in the cache.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.cpu import Array, clip, new_sums, pick
from osga_torch.kernels.plain_curvature import LEAST_KEPT, advance, divide, solve_system
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, thread_count

__all__ = ["absorb", "advance", "divide", "hold", "newton_step", "newton_weights", "secant"]

_BLOCK = 512
_wide = np.float64


@helper
def _dot(wide: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(other)):
        total += wide[i] * other[i]
    return total


@helper
def _add_rows(rows: Array, weights: Array, at: slice, line: Array) -> None:
    for k in range(len(weights)):
        row, weight = rows[k][at], weights[k]
        for i in range(len(row)):
            line[i] += weight * row[i]


@helper
def _add_products(row: Array, weights: Array, others: Array, at: slice, k: int, line: Array, sums: Array) -> None:
    """Add Σ row·weights·others[j] to sums[j], for each j from k on."""
    for i in range(len(row)):
        line[i] = row[i] * weights[i]
    for j in range(k, len(sums)):
        sums[j] += _dot(line, others[j][at])


@parallel
def _hold(part: Part, x: Array, g: Array, diagonal: Array, lower: Any, upper: Any, free: Array, out: Array) -> None:
    real = x.dtype.type
    start, stop = share(part, len(x))
    for i in range(np.uintp(start), np.uintp(stop)):
        descent = -diagonal[i] * g[i]
        out[i] = clip(descent, real(pick(lower, i)) - x[i], real(pick(upper, i)) - x[i])
        free[i] = out[i] == descent


@parallel
def _newton_system(
    part: Part, sums: Array, steps: Array, changes: Array, newest: int, diagonal: Array, free: Array, plain: Array,
    scratch: Array,
) -> None:  # fmt: skip
    rows, system, pairs = scratch[part[2]], sums[part[0]], sums.shape[1] // 2
    line, on_held, on_free, for_steps, for_changes = rows[0], rows[1], rows[2], rows[3], rows[4]
    start, stop = share(part, len(plain))
    for first in range(start, stop, _BLOCK):
        at = slice(first, min(first + _BLOCK, stop))
        scale, is_free, step, held = diagonal[at], free[at], plain[at], 0
        for i in range(len(step)):
            for_steps[i] = 0.0 if is_free[i] else 1.0 / scale[i]
            for_changes[i] = -scale[i] if is_free[i] else 0.0
            on_held[i], on_free[i] = step[i] / _wide(scale[i]), step[i]
            held += not is_free[i]
        for k in range(pairs):
            system[k, -1] += _dot(on_held, steps[k][at])
            system[pairs + k, -1] += _dot(on_free, changes[k][at])
        for k in range(pairs):
            s = steps[k][at]
            _add_products(changes[k][at], for_changes, changes, at, k, line, system[pairs + k][pairs:-1])
            if held:
                _add_products(s, for_steps, steps, at, k, line, system[k][:pairs])
            for i in range(len(s)):
                on_held[i], on_free[i] = (0.0, -_wide(s[i])) if is_free[i] else (_wide(s[i]), 0.0)
            for j in range(pairs):
                is_newer = k > j if (k > newest) == (j > newest) else j > newest
                if not is_newer:
                    system[k, pairs + j] += _dot(on_free, changes[j][at])
                elif held:
                    system[k, pairs + j] += _dot(on_held, changes[j][at])


@parallel
def _newton_step(
    part: Part, sums: Array, steps: Array, changes: Array, z: Array, x: Array, g: Array, diagonal: Array,
    resolution: float, lower: Any, upper: Any, free: Array, plain: Array, direction: Array, scratch: Array,
) -> None:  # fmt: skip
    line, real, pairs = scratch[part[2], 0], x.dtype.type, len(z) // 2
    start, stop = share(part, len(g))
    slope = visible = cut = 0.0
    for first in range(start, stop, _BLOCK):
        at = slice(first, min(first + _BLOCK, stop))
        point, gradient, scale, is_free, base, out = x[at], g[at], diagonal[at], free[at], plain[at], direction[at]
        for i in range(len(out)):
            line[i] = 0
        _add_rows(changes, z[pairs:], at, line)
        for i in range(len(out)):
            line[i] = line[i] * scale[i] + base[i]
        _add_rows(steps, z[:pairs], at, line)
        for i in range(len(out)):
            wanted = real(line[i]) if is_free[i] else base[i]
            step = clip(wanted, real(pick(lower, first + i)) - point[i], real(pick(upper, first + i)) - point[i])
            out[i], base[i] = step, base[i] if step == wanted else step
            is_free[i] &= step == wanted
            gain = _wide(gradient[i]) * step
            slope += gain
            visible += abs(gain) if abs(step) > resolution * abs(point[i]) else 0.0
            cut += abs(_wide(gradient[i]) * (wanted - step))
    sums[part[0], 0], sums[part[0], 1], sums[part[0], 2] = slope, visible, cut


@parallel
def _secant(part: Part, sums: Array, x: Array, g: Array, next_x: Array, next_g: Array, diagonal: Array) -> None:
    start, stop = share(part, len(x))
    slope = curvature = along_change = along_step = 0.0
    for i in range(np.uintp(start), np.uintp(stop)):
        s, y = _wide(next_x[i] - x[i]), _wide(next_g[i] - g[i])
        slope += g[i] * s
        curvature += s * y
        along_change += y * diagonal[i] * y
        along_step += s / diagonal[i] * s
    row = sums[part[0]]
    row[0], row[1], row[2], row[3] = slope, curvature, along_change, along_step


@parallel
def _absorb(
    part: Part, sums: Array, x: Array, g: Array, next_x: Array, next_g: Array, factors: tuple[float, float, float],
    s: Array, y: Array, diagonal: Array,
) -> None:  # fmt: skip
    norm, along_change, along_step = factors
    least, most = _wide(np.finfo(x.dtype).tiny), _wide(np.finfo(x.dtype).max)
    start, stop = share(part, len(x))
    total = 0.0
    for i in range(np.uintp(start), np.uintp(stop)):
        step, change, inverse = (next_x[i] - x[i]) * norm, (next_g[i] - g[i]) * norm, 1.0 / diagonal[i]
        hessian = along_change * inverse
        updated = hessian * (1 - step * step * inverse / along_step) + change * change
        scale = clip(1 / (updated if updated > LEAST_KEPT * hessian else LEAST_KEPT * hessian), least, most)
        s[i], y[i], diagonal[i] = step, change, scale
        total += change * scale * change
    sums[part[0], 0] = total


def new_scratch() -> Array:
    """Return the work rows of each thread."""
    return np.empty((thread_count(), 5, _BLOCK))


def _total(sums: Array) -> Array:
    return sums[0] if len(sums) == 1 else sums.sum(0)


def hold(x: Tensor, g: Tensor, diagonal: Tensor, box: Box, free: Tensor, plain: Tensor) -> None:
    _hold(part_count(x.numel()), x, g, diagonal, *box, free, plain)


def newton_system(
    steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor
) -> Tensor:
    sums = np.zeros((part_count(plain.numel() * pairs // 2), 2 * pairs, 2 * pairs + 1))
    _newton_system(len(sums), sums, steps, changes, newest, diagonal, free, plain, new_scratch())
    return torch.from_numpy(_total(sums))


def newton_weights(
    steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor,
    shared: Callable[[Tensor], Tensor],
) -> Array:  # fmt: skip
    return solve_system(shared(newton_system(steps, changes, pairs, newest, diagonal, free, plain)))


def newton_step(
    steps: Tensor, changes: Tensor, z: Array, x: Tensor, g: Tensor, diagonal: Tensor, resolution: float, box: Box,
    free: Tensor, plain: Tensor, direction: Tensor,
) -> list[float]:  # fmt: skip
    sums = new_sums(part_count(g.numel()))
    _newton_step(
        len(sums), sums, steps, changes, z, x, g, diagonal, resolution, *box, free, plain, direction, new_scratch()
    )
    return _total(sums)[:3].tolist()


def secant(x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, diagonal: Tensor) -> list[float]:
    sums = new_sums(part_count(x.numel()))
    _secant(len(sums), sums, x, g, next_x, next_g, diagonal)
    return _total(sums)[:4].tolist()


def absorb(
    x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, factors: tuple[float, float, float], steps: Tensor,
    changes: Tensor, slot: int, diagonal: Tensor,
) -> float:  # fmt: skip
    sums = new_sums(part_count(x.numel()))
    _absorb(len(sums), sums, x, g, next_x, next_g, factors, steps[slot], changes[slot], diagonal)
    return float(_total(sums)[0])
