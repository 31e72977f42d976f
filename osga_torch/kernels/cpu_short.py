"""The Numba kernels with the least cost per call, for vectors so short that this cost outweighs the arithmetic.

These run the very loops of cpu.py and cpu_curvature.py, but on the calling thread, with work arrays that are allocated
once, and with the NumPy view of each tensor remembered.
"""

import functools
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels import cpu, cpu_curvature
from osga_torch.kernels.cache import cached
from osga_torch.kernels.cpu import Array, clip, pick
from osga_torch.kernels.plain_curvature import linear_solver

_WHOLE = (0, 1, 0)  # The only part of the work.
_REMEMBERED_VIEWS = 48
_OPTIONS: dict[str, Any] = {"no_cfunc_wrapper": True, "error_model": "numpy"}


def _bodies(module: Any, names: str) -> list[Any]:
    return [getattr(module, f"_{name}").body for name in names.split()]


_split, _move, _mix, _chord, _checksum = _bodies(cpu, "split move mix chord checksum")
_hold, _system, _step, _secant, _absorb = _bodies(cpu_curvature, "hold newton_system newton_step secant absorb")


def _compiled(function: Callable[..., Any]) -> Any:
    return cached(numba.njit(**_OPTIONS)(function))


@_compiled
def _run_split(sums: Array, centre: Array, h: Array, t: float, lower: Any, upper: Any) -> Any:
    sums[0, 0] = sums[0, 1] = sums[0, 2] = 0
    _split(_WHOLE, sums, centre, h, t, lower, upper)
    return sums[0, 0], sums[0, 1], sums[0, 2]


@_compiled
def _run_move(out: Array, base: Array, alpha: float, centre: Array, h: Array, t: float, lower: Any, upper: Any) -> None:
    _move(_WHOLE, out, base, alpha, centre, h, t, lower, upper)


@_compiled
def _run_advance(out: Array, x: Array, t: float, direction: Array, lower: Any, upper: Any) -> None:
    real = x.dtype.type
    for i in range(len(x)):
        out[i] = clip(x[i] + real(t) * direction[i], real(pick(lower, i)), real(pick(upper, i)))


@_compiled
def _run_mix(sums: Array, g: Array, h: Array, x: Array, centre: Array, scalars: Any, lower: Any, upper: Any) -> Any:
    for column in range(6):
        sums[0, column] = 0
    _mix(_WHOLE, sums, g, h, x, centre, scalars, lower, upper)
    return sums[0, 0], sums[0, 1], sums[0, 2], sums[0, 3], sums[0, 4], sums[0, 5]


@_compiled
def _run_chord(sums: Array, x: Array, g: Array, other: Array, other_g: Array) -> Any:
    sums[0, 0] = sums[0, 1] = sums[0, 2] = 0
    _chord(_WHOLE, sums, x, g, other, other_g)
    return sums[0, 0], sums[0, 1], sums[0, 2]


@_compiled
def _run_checksum(sums: Array, x: Array) -> float:
    _checksum(_WHOLE, sums, x.view(np.int32))
    return sums[0, 0]


@_compiled
def _run_hold(x: Array, g: Array, diagonal: Array, lower: Any, upper: Any, free: Array, plain: Array) -> None:
    _hold(_WHOLE, x, g, diagonal, lower, upper, free, plain)


@_compiled
def _run_system(
    sums: Array, steps: Array, changes: Array, newest: int, diagonal: Array, free: Array, plain: Array, scratch: Array,
    matrix: Array, right_side: Array,
) -> None:  # fmt: skip
    """Write the whole symmetric matrix of the compact form's equations, and their right side."""
    size = len(right_side)
    for row in range(size):
        for column in range(row, size + 1):
            sums[0, row, column] = 0
    _system(_WHOLE, sums, steps, changes, newest, diagonal, free, plain, scratch)
    for row in range(size):
        for column in range(row, size):
            matrix[row, column] = matrix[column, row] = sums[0, row, column]
        matrix[row, row] -= 2 * row >= size
        right_side[row] = sums[0, row, size]


@_compiled
def _run_step(
    sums: Array, steps: Array, changes: Array, z: Array, x: Array, g: Array, diagonal: Array, resolution: float,
    lower: Any, upper: Any, free: Array, plain: Array, direction: Array, scratch: Array,
) -> Any:  # fmt: skip
    _step(_WHOLE, sums, steps, changes, z, x, g, diagonal, resolution, lower, upper, free, plain, direction, scratch)
    return sums[0, 0], sums[0, 1], sums[0, 2]


@_compiled
def _run_secant(sums: Array, x: Array, g: Array, next_x: Array, next_g: Array, diagonal: Array) -> Any:
    _secant(_WHOLE, sums, x, g, next_x, next_g, diagonal)
    return sums[0, 0], sums[0, 1], sums[0, 2], sums[0, 3]


@_compiled
def _run_absorb(
    sums: Array, x: Array, g: Array, next_x: Array, next_g: Array, factors: Any, steps: Array, changes: Array,
    slot: int, diagonal: Array,
) -> float:  # fmt: skip
    _absorb(_WHOLE, sums, x, g, next_x, next_g, factors, steps[slot], changes[slot], diagonal)
    return sums[0, 0]


@_compiled
def _run_divide(diagonal: Array, divisor: float) -> None:
    for i in range(len(diagonal)):
        diagonal[i] /= divisor


def _array(value: Tensor | float) -> Any:
    return value.numpy() if isinstance(value, Tensor) else value


class ShortVectorKernels:
    """The passes of plain.py and plain_curvature.py for one run. It holds work arrays, so runs cannot share one."""

    def __init__(self) -> None:
        self._view = functools.lru_cache(_REMEMBERED_VIEWS)(_array)
        self._sums, self._scratch = cpu.new_sums(1), cpu_curvature.new_scratch()
        self._system = np.empty((1, 0, 1)), np.empty((0, 0)), np.empty(0)

    def split(self, centre: Tensor, h: Tensor, t: float, box: Box) -> Any:
        view = self._view
        return _run_split(self._sums, view(centre), view(h), t, *map(view, box))

    def move(self, out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float, box: Box) -> None:
        view = self._view
        _run_move(view(out), view(base), alpha, view(centre), view(h), t, *map(view, box))

    def advance(self, out: Tensor, x: Tensor, t: float, direction: Tensor, box: Box) -> None:
        _run_advance(self._view(out), self._view(x), t, *map(self._view, (direction, *box)))

    def mix(self, g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float, box: Box) -> Any:
        view = self._view
        return _run_mix(self._sums, *map(view, (g, h, x, centre)), (alpha, float(mu), t), *map(view, box))

    def chord(self, x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> Any:
        return _run_chord(self._sums, *map(self._view, (x, g, other, other_g)))

    def checksum(self, x: Tensor) -> float:
        return _run_checksum(self._sums, self._view(x))

    def hold(self, x: Tensor, g: Tensor, diagonal: Tensor, box: Box, free: Tensor, plain: Tensor) -> None:
        _run_hold(*map(self._view, (x, g, diagonal, *box, free, plain)))

    def newton_weights(
        self, steps: Tensor, changes: Tensor, pairs: int, newest: int, diagonal: Tensor, free: Tensor, plain: Tensor,
        shared: Callable[[Tensor], Tensor],
    ) -> Array:  # fmt: skip
        view, size = self._view, 2 * pairs
        if len(self._system[2]) != size:
            self._system = np.empty((1, size, size + 1)), np.empty((size, size)), np.empty(size)
        sums, matrix, right_side = self._system
        vectors = view(diagonal), view(free), view(plain)
        _run_system(sums, view(steps), view(changes), newest, *vectors, self._scratch, matrix, right_side)
        return linear_solver()(matrix.T, right_side, overwrite_a=True)[2]

    def newton_step(
        self, steps: Tensor, changes: Tensor, z: Array, x: Tensor, g: Tensor, diagonal: Tensor, resolution: float,
        box: Box, free: Tensor, plain: Tensor, direction: Tensor,
    ) -> Any:  # fmt: skip
        view = self._view
        vectors = map(view, (x, g, diagonal, resolution, *box, free, plain, direction))
        return _run_step(self._sums, view(steps), view(changes), z, *vectors, self._scratch)

    def secant(self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, diagonal: Tensor) -> Any:
        return _run_secant(self._sums, *map(self._view, (x, g, next_x, next_g, diagonal)))

    def absorb(
        self, x: Tensor, g: Tensor, next_x: Tensor, next_g: Tensor, factors: tuple[float, float, float], steps: Tensor,
        changes: Tensor, slot: int, diagonal: Tensor,
    ) -> float:  # fmt: skip
        view = self._view
        points = map(view, (x, g, next_x, next_g))
        return _run_absorb(self._sums, *points, factors, view(steps), view(changes), slot, view(diagonal))

    def divide(self, diagonal: Tensor, divisor: float) -> None:
        _run_divide(self._view(diagonal), divisor)
