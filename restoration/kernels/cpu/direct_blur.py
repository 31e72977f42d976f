"""A separable blur as two 1-D passes over each row, with the sums kept in registers."""

import numpy as np
from torch import Tensor

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, thread_count
from restoration.kernels.cpu.lanes import WIDTH, load, store, zeros

_STRIDE = 4 * WIDTH


@helper
def _weighted_sum(source: Array, starts: Array, taps: Array, count: int, out: Array) -> None:
    """Compute out[j] = Σ taps[k]·source[starts[k] + j] over the first `count` taps. `source` is flat."""
    size = len(out)
    if size < _STRIDE:
        for j in range(size):
            value = out.dtype.type(0)
            for k in range(count):
                value += taps[k] * source[starts[k] + j]
            out[j] = value
        return
    for first in range(0, size, _STRIDE):
        j = min(first, size - _STRIDE)  # The last stride overlaps the one before.
        a = b = c = d = zeros(out)
        for k in range(count):
            at, tap = starts[k] + j, taps[k]
            a = a + load(source, at) * tap
            b = b + load(source, at + WIDTH) * tap
            c = c + load(source, at + 2 * WIDTH) * tap
            d = d + load(source, at + 3 * WIDTH) * tap
        store(out, j, a)
        store(out, j + WIDTH, b)
        store(out, j + 2 * WIDTH, c)
        store(out, j + 3 * WIDTH, d)


@parallel
def _separable(
    part: Part,
    flat: Array,
    shape: tuple[int, int],
    column: Array,
    row: Array,
    origin: tuple[int, int],
    wrap: bool,
    out: Array,
    reals: Array,
    indices: Array,
) -> None:
    height, width = shape
    margin = len(row)
    taps, line = reals[part[2]][: len(column)], reals[part[2]][len(column) :]
    starts, shifts = indices[part[2]][: len(column)], indices[part[2]][len(column) :]
    for k in range(len(row)):
        shifts[k] = margin + origin[1] - k
    start, stop = share(part, out.shape[0] * out.shape[1])
    for item in range(start, stop):
        plane, i = divmod(item, out.shape[1])
        count = np.intp(0)
        for k in range(len(column)):
            source = i + origin[0] - k
            inside = 0 <= source < height
            if inside or wrap:
                starts[count] = (plane * height + (source if inside else source % height)) * width
                taps[count] = column[k]
                count += 1
        _weighted_sum(flat, starts, taps, count, line[margin : margin + width])
        for j in range(margin if wrap else 0):
            line[margin - 1 - j], line[margin + width + j] = line[margin - 1 - j + width], line[margin + j]
        _weighted_sum(line, shifts, row, len(row), out[plane, i])


def separable(x: Tensor, column: Tensor, row: Tensor, origin: tuple[int, int], wrap: bool, out: Tensor) -> None:
    source, target = x.numpy(), out.numpy().reshape(-1, *out.shape[2:])
    taps = column.numel() + row.numel()
    # The spare entries keep two threads' scratch off one cache line.
    reals = np.zeros((thread_count(), source.shape[3] + 2 * taps + 32), source.dtype)
    indices = np.empty((thread_count(), taps + 16), np.intp)
    parts = part_count(target.size)
    _separable(parts, source.ravel(), source.shape[2:], column, row, origin, wrap, target, reals, indices)
