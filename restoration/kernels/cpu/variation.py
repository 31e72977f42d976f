"""Total variation on the CPU: its value, its gradient, and its splitting step.

Each thread takes a band of rows, and works on one row at a time within the cache. What a band's last row contributes to
the next band's first is kept in a carry and added afterwards, so that no two threads write to one pixel. A `member` is
the number of an (axis, channel) pair. Isotropic TV takes one norm over all members, and anisotropic TV one for each.
"""

from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from osga_torch.kernels.cpu import Array, new_sums
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, thread_count
from restoration.kernels.cpu.plane_variation import plane_variation
from restoration.kernels.interface import TINY, Blend, Differences, Shape

_ROWS_PER_BAND = 8
_DEPTH, _HEIGHT, _WIDTH = range(3)


@helper
def _locate(member: int, x: Array, weights: Array) -> tuple[int, int, int]:
    """Return a member's index into `weights`, its axis and its channel."""
    index, channel = 0, member
    while channel >= len(x):
        index, channel = index + 1, channel - len(x)
    return index, index + 3 - len(weights), channel


@numba.njit(inline="always")  # Without reference counts, only an inlined function may return a view.
def _ahead(image: Array, axis: int, d: int, i: int) -> Array:
    """Return the row one step further along `axis`, wrapping round. Along the width it is one pixel shorter."""
    if axis == _DEPTH:
        return image[d + 1 if d + 1 < image.shape[0] else 0, i]
    if axis == _HEIGHT:
        return image[d, i + 1 if i + 1 < image.shape[1] else 0]
    return image[d, i][1:]


@helper
def _penalised(scene: Shape, axis: int, d: int, i: int) -> int:
    """Return how many of a row's differences join two pixels of the scene."""
    inside = d + (axis == _DEPTH) < scene[0] and i + (axis == _HEIGHT) < scene[1]
    return scene[2] - (axis == _WIDTH) if inside else 0


@helper
def _pass_on(flux: Array, out: Array, carry: Array, axis: int, d: int, i: int, band_end: int) -> None:
    target = carry[d] if axis == _HEIGHT and i + 1 == band_end else _ahead(out, axis, d, i)
    for j in range(min(len(flux), len(target))):
        target[j] += flux[j]


@helper
def _clear(values: Array) -> None:
    for j in range(len(values)):
        values[j] = 0


@helper
def _add_squares(here: Array, ahead: Array, weight: Any, norms: Array) -> None:
    for j in range(len(norms)):
        difference = weight * (ahead[j] - here[j])
        norms[j] += difference * difference


@parallel
def _variation(
    part: Part,
    sums: Array,
    x: Array,
    weights: Array,
    group: int,
    lam: float,
    smoothing: float,
    slope: Array,
    carries: Array,
    scratch: Array,
) -> None:
    real = x.dtype.type
    _, depth, height, width = x.shape
    norms, flux, floor = scratch[part[2], 0][:width], scratch[part[2], 1][:width], real(smoothing)
    start, stop = share(part, height)
    for d in range(depth):
        for i in range(start, stop):
            for first in range(0, len(weights) * len(x), group):
                _clear(norms)
                for member in range(first, first + group):
                    index, axis, c = _locate(member, x, weights)
                    count = _penalised((depth, height, width), axis, d, i)
                    _add_squares(x[c, d, i], _ahead(x[c], axis, d, i), weights[index], norms[:count])
                value = support = real(0)
                if slope.size == 0:
                    for j in range(width):
                        value += np.sqrt(norms[j])
                    sums[part[0], 0] += lam * value
                    sums[part[0], 1] += lam * value
                    continue
                for j in range(width):
                    size = np.sqrt(norms[j])
                    factor = real(1) / (size if size > floor else floor)
                    value += size
                    support += norms[j] * factor
                    norms[j] = factor
                sums[part[0], 0] += lam * value
                sums[part[0], 1] += lam * support
                for member in range(first, first + group):
                    index, axis, c = _locate(member, x, weights)
                    count = _penalised((depth, height, width), axis, d, i)
                    here, ahead, target = x[c, d, i], _ahead(x[c], axis, d, i), slope[c, d, i]
                    gain = real(lam) * weights[index] * weights[index]
                    for j in range(count):
                        flux[j] = (ahead[j] - here[j]) * norms[j] * gain
                        target[j] -= flux[j]
                    _pass_on(flux[:count], slope[c], carries[part[0], c], axis, d, i, stop)


@helper
def _advance(here: Array, ahead: Array, gain: Any, count: int, s: Array, norms: Array) -> None:
    """Add gain times the periodic difference to s, and add the squares of its first `count` entries to the norms."""
    for j in range(count):
        s[j] += gain * (ahead[j] - here[j])
        norms[j] += s[j] * s[j]
    for j in range(count, len(s)):
        s[j] += gain * ((ahead[j] if j < len(ahead) else here[0]) - here[j])


@helper
def _blend(s: Array, factors: Array, count: int, weight: Any, blend: Array, flux: Array, target: Array) -> None:
    """Compute one row's new state and flux from u = factor·s and z = s − u. Past `count`, the factor is 0."""
    state_z, state_gap = blend[1], blend[2] - blend[1]
    flux_z, flux_gap = weight * blend[3], weight * (blend[4] - blend[3])
    for j in range(count):
        flux[j] = s[j] * (flux_z + flux_gap * factors[j])
        s[j] *= state_z + state_gap * factors[j]
        target[j] -= flux[j]
    for j in range(count, len(s)):
        flux[j] = s[j] * flux_z
        s[j] *= state_z
        target[j] -= flux[j]


@parallel
def _split_variation(
    part: Part,
    x: Array,
    state: Array,
    weights: Array,
    group: int,
    radius: float,
    scene: Shape,
    blend: Array,
    out: Array,
    carries: Array,
    scratch: Array,
) -> None:
    real = x.dtype.type
    _, depth, height, width = x.shape
    norms, flux, floor = scratch[part[2], 0][:width], scratch[part[2], 1][:width], real(max(radius, TINY))
    start, stop = share(part, height)
    for d in range(depth):
        for i in range(start, stop):
            for first in range(0, len(weights) * len(x), group):
                _clear(norms)
                for member in range(first, first + group):
                    index, axis, c = _locate(member, x, weights)
                    count, s = _penalised(scene, axis, d, i), state[index, c, d, i]
                    _advance(x[c, d, i], _ahead(x[c], axis, d, i), blend[0] * weights[index], count, s, norms)
                for j in range(width):
                    size = np.sqrt(norms[j])
                    norms[j] = real(radius) / (size if size > floor else floor)
                for member in range(first, first + group):
                    index, axis, c = _locate(member, x, weights)
                    count, s = _penalised(scene, axis, d, i), state[index, c, d, i]
                    _blend(s, norms, count, weights[index], blend, flux, out[c, d, i])
                    _pass_on(flux, out[c], carries[part[0], c], axis, d, i, stop)
                    if axis == _WIDTH:
                        out[c, d, i, 0] += flux[width - 1]


@parallel
def _add_carries(_: Part, carries: Array, out: Array) -> None:
    bands, channels, depth, width = carries.shape
    for band in range(bands):
        row = share((band, bands, 0), out.shape[2])[1] % out.shape[2]
        for c in range(channels):
            for d in range(depth):
                target, carry = out[c, d, row], carries[band, c, d]
                for j in range(width):
                    target[j] += carry[j]


def _prepare(x: Array, differences: Differences) -> tuple[Array, int, Array, Array]:
    """Return the weights, the members per norm, a carry for each band, and two scratch rows for each thread."""
    channels, depth, height, width = x.shape
    bands = part_count(x.size, height // _ROWS_PER_BAND)
    return (
        np.array(differences.weights, x.dtype),
        channels * len(differences.weights) if differences.isotropic else 1,
        np.zeros((bands, channels, depth, width), x.dtype),
        np.empty((thread_count(), 2, width + 16), x.dtype),
    )


def total_variation(x: Tensor, differences: Differences, lam: float, smoothing: float, slope: Tensor | None) -> Tensor:
    image = x.numpy()
    weights, group, carries, scratch = _prepare(image, differences)
    sums, target = new_sums(len(carries)), image[:0] if slope is None else slope
    is_plane = image.shape[:2] == (1, 1) and len(weights) == 2 and differences.isotropic
    kernel = plane_variation if is_plane else _variation
    kernel(len(sums), sums, image, weights, group, lam, max(smoothing, TINY), target, carries, scratch)
    if slope is not None:
        _add_carries(1, carries, slope)
    return torch.from_numpy(sums.sum(0)[:2])


def split_variation(
    x: Tensor, state: Tensor, differences: Differences, radius: float, scene: Shape, blend: Blend, out: Tensor
) -> None:
    image = x.numpy()
    weights, group, carries, scratch = _prepare(image, differences)
    factors = np.array(blend, image.dtype)
    _split_variation(len(carries), image, state, weights, group, radius, scene, factors, out, carries, scratch)
    _add_carries(1, carries, out)
