"""Splits a batch of `reconstruct` into its problems, and finds the operator of each.

A problem keeps the batch's axes, with a length of 1 each, so a deepinv physics or prior sees its usual layout.
"""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from restoration.errors import InputError
from restoration.model.callers import LinearMap, as_row, noise_like
from restoration.pipeline.reconstruction.measurements import Measurements

Window = tuple[slice, ...]
_SAME = 1e-4  # Two results that differ by less than this share differ only by rounding.


def batch_windows(data: Measurements, batch_dims: Any) -> list[Window]:
    """Return the index of each problem in the batch."""
    most = min(part.ndim for part in data.parts) - 1
    if not (isinstance(batch_dims, int) and 0 <= batch_dims <= most):
        raise InputError(f"batch_dims must be a whole number from 0 to {most} for this y, not {batch_dims!r}")
    shapes = {tuple(part.shape[:batch_dims]) for part in data.parts}
    if len(shapes) > 1:
        raise InputError(f"the measurements in y begin with different batch axes: {sorted(shapes)}")
    return list(itertools.product(*([slice(index, index + 1) for index in range(size)] for size in shapes.pop())))


def problem_maps(linear: LinearMap, start: Tensor, data: Measurements, windows: list[Window]) -> list[LinearMap]:
    """Return the operator of each problem, from one that takes either the whole batch or a single problem."""
    if not (batch_dims := len(windows[0])):
        return [linear]
    x = noise_like(start)
    whole = _attempt(linear, x, data.parts)
    # The problems of a batch are independent if scaling each x by its own factor scales its measurements alike.
    factors = 2 + noise_like(start.real.new_empty(start.shape[:batch_dims]), 1).sin()

    def scaled(values: Tensor) -> Tensor:
        return values * factors.view(*factors.shape, *[1] * (values.ndim - batch_dims))

    if whole is None or not _agree(_attempt(linear, scaled(x), whole), [*map(scaled, whole)]):
        return [_without_batch_axes(linear, batch_dims)] * len(windows)
    maps = []
    for window in windows:
        own = [part[window] for part in whole]
        takes_one = _agree(_attempt(linear, x[window], own), own) and _adjoint_takes_one(linear, own, x[window])
        maps.append(linear if takes_one else _within_batch(linear, window, start, whole))
    return maps


def _attempt(linear: LinearMap, x: Tensor, like: list[Tensor]) -> list[Tensor] | None:
    """Return the operator's result, or None if it fails or gives other shapes than those of `like`."""
    try:
        parts = linear.forward(x.clone())
    except (RuntimeError, IndexError, ValueError):
        return None
    return [part.clone() for part in parts] if [part.shape for part in parts] == [one.shape for one in like] else None


def _adjoint_takes_one(linear: LinearMap, parts: list[Tensor], x: Tensor) -> bool:
    try:
        return linear.adjoint is None or linear.adjoint([part.clone() for part in parts]).shape == x.shape
    except (RuntimeError, IndexError, ValueError):
        return False


def _agree(found: list[Tensor] | None, wanted: list[Tensor]) -> bool:
    return found is not None and bool(
        (as_row(found) - as_row(wanted)).abs().max() <= _SAME * as_row(wanted).abs().max()
    )


def _composed(
    linear: LinearMap, before: Callable[[Tensor, int | None], Tensor], after: Callable[[Tensor], Tensor]
) -> LinearMap:
    """Return the map with changes to its input and output. `before` also gets the number of the measurement, if any."""

    def adjoint(parts: list[Tensor]) -> Tensor:
        assert linear.adjoint is not None
        return after(linear.adjoint([before(part, number) for number, part in enumerate(parts)]))

    return LinearMap(lambda x: [*map(after, linear.forward(before(x, None)))], linear.adjoint and adjoint)


def _without_batch_axes(linear: LinearMap, batch_dims: int) -> LinearMap:
    """Return the map for an operator that takes one problem and knows of no batch."""
    return _composed(linear, lambda values, _: values[(0,) * batch_dims], lambda values: values[(None,) * batch_dims])


def _within_batch(linear: LinearMap, window: Window, start: Tensor, parts: list[Tensor]) -> LinearMap:
    """Return the map of one problem, for an operator that differs between problems and so needs the whole batch."""

    def embedded(values: Tensor, number: int | None) -> Tensor:
        whole = values.new_zeros((start if number is None else parts[number]).shape)
        whole[window] = values
        return whole

    return _composed(linear, embedded, lambda values: values[window])
