"""Good's roughness on the CPU, a row at a time. plain_roughness.py defines what each kernel computes."""

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.cpu import Array, clip, new_sums
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, subroutine, thread_count
from restoration.kernels.interface import TINY
from restoration.kernels.plain_roughness import LARGEST_RATIO


@helper
def _root(value: float, lift: float) -> float:
    return np.sqrt(value + lift if value > 0 else lift)


@subroutine
def _roots(volume: Array, d: int, i: int, squares: Array, lift: float, roots: Array, summed: Array) -> None:
    """Compute the square roots of x + lift in one row, and the weighted sums of their neighbours' roots.

    The first and the last root are repeated at the ends of `roots`.
    """
    depth, height, width = volume.shape
    here, inner, right = volume[d, i], roots[1:], roots[2:]
    above, below = volume[d, max(i - 1, 0)], volume[d, min(i + 1, height - 1)]
    before, behind = volume[max(d - 1, 0), i], volume[min(d + 1, depth - 1), i]
    through, down, across = squares[0], squares[1], squares[2]
    for j in range(width):
        inner[j] = _root(here[j], lift)
    roots[0], roots[width + 1] = roots[1], roots[width]
    for j in range(width):
        summed[j] = across * (roots[j] + right[j]) + down * (_root(above[j], lift) + _root(below[j], lift))
    for j in range(width if through > 0 else 0):
        summed[j] += through * (_root(before[j], lift) + _root(behind[j], lift))


@parallel
def _roughness(
    part: Part, sums: Array, x: Array, squares: Array, lam: float, lift: float, slope: Array, scratch: Array
) -> None:
    real, roots, summed = x.dtype.type, scratch[part[2], 0], scratch[part[2], 1]
    channels, depth, height, width = x.shape
    inner, right, all_weights = roots[1:], roots[2:], real(2) * (squares[0] + squares[1] + squares[2])
    start, stop = share(part, channels * depth * height)
    for row in range(start, stop):
        c, d, i = row // (depth * height), row // height % depth, row % height
        here, below, behind = x[c, d, i], x[c, d, min(i + 1, height - 1)], x[c, min(d + 1, depth - 1), i]
        value = support = zero = real(0)
        for j in range(width):
            inner[j] = _root(here[j], zero)
        roots[width + 1] = roots[width]
        for j in range(width):
            through, down, across = (
                _root(behind[j], zero) - inner[j],
                _root(below[j], zero) - inner[j],
                right[j] - inner[j],
            )
            value += squares[0] * through * through + squares[1] * down * down + squares[2] * across * across
        sums[part[0], 0] += lam * value
        if slope.size == 0:
            sums[part[0], 1] += lam * value
            continue
        _roots(x[c], d, i, squares, real(lift), roots, summed)
        target = slope[c, d, i]
        for j in range(width):
            p = real(lam) * (all_weights - summed[j] / inner[j])
            target[j] += p
            support += p * here[j]
        sums[part[0], 1] += support


@parallel
def _multiply(
    part: Part, z: Array, pull: Array, seen: Array, squares: Array, numbers: Array, x: Array, scratch: Array
) -> None:
    real, roots, summed = x.dtype.type, scratch[part[2], 0], scratch[part[2], 1]
    lam, lower, upper, momentum, overshoot, one = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4], real(1)
    channels, depth, height, width = x.shape
    least, most = real(1 / LARGEST_RATIO), real(LARGEST_RATIO)
    inner, damping = roots[1:], real(2) * lam * (squares[0] + squares[1] + squares[2])
    start, stop = share(part, channels * depth * height)
    for row in range(start, stop):
        c, d, i = row // (depth * height), row // height % depth, row % height
        _roots(z[c], d, i, squares, real(0), roots, summed)
        ahead, weight, current, source = pull[c, d, i], seen[c, d, i], x[c, d, i], z[c, d, i]
        for j in range(width):
            step = clip(inner[j] * (inner[j] * ahead[j] + lam * summed[j]) / (weight[j] + damping), lower, upper)
            onward, beyond = clip(step / current[j], least, most), clip(step / source[j], least, most)
            push = momentum * (onward - one) / (onward + one) + overshoot * (beyond - one) / (beyond + one)
            current[j], ahead[j] = step, clip(step * (one + push) / (one - push), lower, upper)


def _prepare(image: Array, weights: tuple[float, ...]) -> tuple[Array, Array]:
    """Return the squared weights along all three axes, and two rows of scratch space for each thread."""
    squares = np.array((0.0, 0.0, *weights)[-3:], image.dtype) ** 2
    return squares, np.empty((thread_count(), 2, image.shape[3] + 32), image.dtype)


def roughness(x: Tensor, weights: tuple[float, ...], lam: float, smoothing: float, slope: Tensor | None) -> Tensor:
    image, sums = x.numpy(), new_sums(part_count(x.numel()))
    squares, scratch = _prepare(image, weights)
    _roughness(
        len(sums), sums, image, squares, lam, max(smoothing, TINY), image[:0] if slope is None else slope, scratch
    )
    return torch.from_numpy(sums.sum(0)[:2])


def multiply(
    z: Tensor,
    pull: Tensor,
    seen: Tensor,
    weights: tuple[float, ...],
    lam: float,
    box: Box,
    momenta: tuple[float, float],
    x: Tensor,
) -> None:
    squares, scratch = _prepare(x.numpy(), weights)
    numbers = np.array([lam, *box, *momenta], squares.dtype)
    _multiply(part_count(x.numel()), z, pull, seen, squares, numbers, x, scratch)
