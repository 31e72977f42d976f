"""The losses and the pointwise ADMM steps on the CPU."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.cpu import BLOCK, Array, clip, new_sums
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share
from restoration.kernels.interface import TINY, Blend, LossKind

_L2, _L1 = int(LossKind.L2), int(LossKind.L1)


@helper
def _loss_block(predicted: Array, observed: Array, kind: int, floor: Any) -> tuple[Any, Any]:
    real = predicted.dtype.type
    zero = value = support = real(0)
    if kind == _L2:
        for i in range(len(observed)):
            residual = predicted[i] - observed[i] if observed[i] == observed[i] else zero
            value += residual * residual
            predicted[i] = residual
        return value * real(0.5), value * real(0.5)
    if kind == _L1:
        for i in range(len(observed)):
            residual = predicted[i] - observed[i] if observed[i] == observed[i] else zero
            slope = clip(residual / floor, real(-1), real(1))
            value += abs(residual)
            support += slope * residual
            predicted[i] = slope
        return value, support
    counts = 0.0  # The logarithm keeps this loop scalar, so float64 costs little more.
    for i in range(len(observed)):
        slope = zero
        if observed[i] == observed[i]:
            positive = predicted[i] if predicted[i] > floor else floor
            slope = real(1) - observed[i] / positive
            counts += positive - observed[i] * np.log(np.float64(positive)) + slope * (predicted[i] - positive)
        predicted[i] = slope
    return counts, counts


@parallel
def _loss(part: Part, sums: Array, predicted: Array, observed: Array, kind: int, floor: float) -> None:
    start, stop = share(part, len(observed))
    for first in range(start, stop, BLOCK):
        at = slice(first, min(first + BLOCK, stop))
        value, support = _loss_block(predicted[at], observed[at], kind, observed.dtype.type(floor))
        sums[part[0], 0] += value
        sums[part[0], 1] += support


@helper
def _prox_loss(s: Any, observed: Any, kind: int, step: Any, real: Any) -> Any:
    if kind == _L2:
        return (s + step * observed) / (real(1) + step)
    if kind == _L1:
        return s - clip(s - observed, -step, step)
    return (s - step + np.sqrt((s - step) * (s - step) + real(4) * step * observed)) * real(0.5)


@helper
def _split_loss_block(predicted: Array, state: Array, observed: Array, kind: int, step: Any, blend: Array) -> None:
    gain, state_z, state_u, flux_z, flux_u = blend[0], blend[1], blend[2], blend[3], blend[4]
    for i in range(len(state)):
        s = state[i] + gain * predicted[i]
        z = _prox_loss(s, observed[i], kind, step, state.dtype.type) if observed[i] == observed[i] else s
        state[i] = state_z * z + state_u * (s - z)
        predicted[i] = flux_z * z + flux_u * (s - z)


@parallel
def _split_loss(
    part: Part, predicted: Array, state: Array, observed: Array, kind: int, step: float, blend: Array
) -> None:
    start, stop = share(part, len(state))
    at = slice(start, stop)
    _split_loss_block(predicted[at], state[at], observed[at], kind, state.dtype.type(step), blend)


@parallel
def _split_box(
    part: Part, x: Array, state: Array, lower: float, upper: float, blend: Array, base: Array, out: Array
) -> None:
    start, stop = share(part, len(x))
    x, state, base, out = x[start:stop], state[start:stop], base[start:stop], out[start:stop]
    gain, state_z, state_u, flux_z, flux_u = blend[0], blend[1], blend[2], blend[3], blend[4]
    for i in range(len(x)):
        s = state[i] + gain * x[i]
        z = clip(s, x.dtype.type(lower), x.dtype.type(upper))
        state[i] = state_z * z + state_u * (s - z)
        out[i] = (base[i] if len(base) else x.dtype.type(0)) + flux_z * z + flux_u * (s - z)


def _flat(*images: Tensor) -> list[Array]:
    return [image.numpy().reshape(-1, copy=False) for image in images]


def loss(predicted: Tensor, observed: Tensor, kind: LossKind, smoothing: float) -> Tensor:
    sums = new_sums(part_count(observed.numel()))
    _loss(len(sums), sums, *_flat(predicted, observed), int(kind), max(smoothing, TINY))
    return torch.from_numpy(sums.sum(0)[:2])


def split_loss(predicted: Tensor, state: Tensor, observed: Tensor, kind: LossKind, step: float, blend: Blend) -> None:
    arrays = _flat(predicted, state, observed)
    _split_loss(part_count(state.numel()), *arrays, int(kind), step, np.array(blend, arrays[0].dtype))


def split_box(x: Tensor, state: Tensor, box: Box, blend: Blend, base: Tensor | None, out: Tensor) -> None:
    arrays = _flat(x, state, x.new_empty(0) if base is None else base, out)
    _split_box(part_count(x.numel()), *arrays[:2], *box, np.array(blend, arrays[0].dtype), *arrays[2:])
