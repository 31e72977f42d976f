"""The optimizer's vector passes in Triton. plain.py defines what each one computes.

Each program writes its own row of partial sums, so results do not depend on the order in which they run.
A pass that returns numbers makes the host wait once; `move` never does.
No kernel is specialised on a size or a switch. Each therefore compiles once for each dtype, and the code that the
agreement check runs is the code that is used.
"""

from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels.plain import checksum, chord

__all__ = ["checksum", "chord", "mix", "move", "split"]

BLOCK = 1024


def launch(kernel: Any, like: Tensor, count: int, *arguments: Any) -> None:
    """Run one program for each BLOCK of `count` items, on the device of `like`."""
    if count:
        with torch.cuda.device_of(like):
            kernel[(triton.cdiv(count, BLOCK),)](*arguments, count, BLOCK=BLOCK)


def new_sums(like: Tensor, count: int, width: int) -> Tensor:
    return like.new_empty(triton.cdiv(count, BLOCK), width, dtype=torch.float64)


@triton.jit
def block_indices(count: tl.tensor, BLOCK: tl.constexpr) -> Any:
    index = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return index, index < count


@triton.jit
def as_real(number: tl.tensor, like: tl.tensor) -> Any:
    return tl.full((), number, like.dtype)


@triton.jit
def store_sum(sums: tl.tensor, width: tl.constexpr, column: tl.constexpr, terms: tl.tensor, inside: tl.tensor) -> None:
    tl.store(sums + tl.program_id(0).to(tl.int64) * width + column, tl.sum(tl.where(inside, terms, 0).to(tl.float64)))


@triton.jit
def _bound(vector: tl.tensor, number: tl.tensor, is_vector: tl.tensor, index: tl.tensor, inside: tl.tensor) -> Any:
    loaded = tl.load(vector + index, inside & (is_vector != 0), 0)
    return tl.where(is_vector != 0, loaded, as_real(number, loaded))


@triton.jit
def _step(h: tl.tensor, t: tl.tensor) -> Any:
    return h * -tl.where(h == 0, 0, as_real(t, h))


@triton.jit
def _store_split(
    sums: tl.tensor,
    width: tl.constexpr,
    centre: tl.tensor,
    h: tl.tensor,
    t: tl.tensor,
    low: tl.tensor,
    high: tl.tensor,
    inside: tl.tensor,
) -> None:
    step = _step(h, t)
    d = tl.minimum(tl.maximum(step, low - centre), high - centre)
    store_sum(sums, width, width - 3, h * d, inside & (d == step))
    store_sum(sums, width, width - 2, h * d, inside & (d != step))
    store_sum(sums, width, width - 1, d * d, inside & (d != step))


@triton.jit(do_not_specialize=["is_vector", "count"])
def split_kernel(
    sums: tl.tensor, centres: tl.tensor, slopes: tl.tensor, t: tl.float64,
    lowers: tl.tensor, uppers: tl.tensor, lower: tl.float64, upper: tl.float64, is_vector: tl.tensor,
    count: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    index, inside = block_indices(count, BLOCK)
    centre, h = tl.load(centres + index, inside, 0), tl.load(slopes + index, inside, 0)
    low, high = _bound(lowers, lower, is_vector, index, inside), _bound(uppers, upper, is_vector, index, inside)
    _store_split(sums, 3, centre, h, t, low, high, inside)


@triton.jit(do_not_specialize=["is_vector", "count"])
def move_kernel(
    out: tl.tensor, bases: tl.tensor, alpha: tl.float64, centres: tl.tensor, slopes: tl.tensor, t: tl.float64,
    lowers: tl.tensor, uppers: tl.tensor, lower: tl.float64, upper: tl.float64, is_vector: tl.tensor,
    count: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    index, inside = block_indices(count, BLOCK)
    base, h = tl.load(bases + index, inside, 0), tl.load(slopes + index, inside, 0)
    low, high = _bound(lowers, lower, is_vector, index, inside), _bound(uppers, upper, is_vector, index, inside)
    u = tl.minimum(tl.maximum(tl.load(centres + index, inside, 0) + _step(h, t), low), high)
    tl.store(out + index, tl.minimum(tl.maximum(base + as_real(alpha, h) * (u - base), low), high), inside)


@triton.jit(do_not_specialize=["is_vector", "count"])
def mix_kernel(
    sums: tl.tensor, gradients: tl.tensor, slopes: tl.tensor, points: tl.tensor, centres: tl.tensor,
    alpha: tl.float64, mu: tl.float64, t: tl.float64,
    lowers: tl.tensor, uppers: tl.tensor, lower: tl.float64, upper: tl.float64, is_vector: tl.tensor,
    count: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    index, inside = block_indices(count, BLOCK)
    g, h = tl.load(gradients + index, inside, 0), tl.load(slopes + index, inside, 0)
    x, centre = tl.load(points + index, inside, 0), tl.load(centres + index, inside, 0)
    offset = x - centre
    store_sum(sums, 6, 0, g * offset, inside)
    store_sum(sums, 6, 1, offset * offset, inside)
    store_sum(sums, 6, 2, tl.abs(g) * (tl.abs(x) + tl.abs(offset)), inside)
    mixed = h + as_real(alpha, h) * (g - as_real(mu, h) * offset - h)
    tl.store(gradients + index, mixed, inside)
    low, high = _bound(lowers, lower, is_vector, index, inside), _bound(uppers, upper, is_vector, index, inside)
    _store_split(sums, 6, centre, mixed, t, low, high, inside)


def _bounds(box: Box, unread: Tensor) -> tuple[Any, ...]:
    return (*box, 0.0, 0.0, 1) if isinstance(box.lower, Tensor) else (unread, unread, *box, 0)


def split(centre: Tensor, h: Tensor, t: float, box: Box) -> list[float]:
    sums = new_sums(h, len(h), 3)
    launch(split_kernel, h, len(h), sums, centre, h, t, *_bounds(box, h))
    return sums.sum(0).tolist()


def move(out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float, box: Box) -> None:
    launch(move_kernel, h, len(h), out, base, alpha, centre, h, t, *_bounds(box, h))


def mix(g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float, box: Box) -> list[float]:
    sums = new_sums(h, len(h), 6)
    launch(mix_kernel, h, len(h), sums, g, h, x, centre, alpha, mu, t, *_bounds(box, h))
    return sums.sum(0).tolist()
