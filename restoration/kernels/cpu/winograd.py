"""3×3 convolutions over many channels by Winograd's F(4×4, 3×3) (Lavin and Gray, 2016).

A tile of 6×6 pixels gives 4×4 results with 36 products for each pair of channels, where direct convolution takes 144. A
few tiles at a time are transformed, multiplied and transformed back, so that no intermediate leaves the cache.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from osga_torch.kernels.cpu import Array
from osga_torch.kernels.threads import Part, helper, parallel, part_count, share, subroutine, thread_count
from restoration.kernels.cpu.lanes import WIDTH, absolute, at_least, load, prefetch, square_root, store, zeros
from restoration.kernels.cpu.products import ROWS, multiply_block
from restoration.kernels.interface import LINEAR, Activation

_STEP, _SIDE = 4, 6
_TERMS = _SIDE**2
_TILES = ROWS
_TAPS_TO_TERMS = np.array([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], np.float32) / 24

Size = tuple[int, int, int, int]  # Batch, height, width, channels.


@helper
def _to_terms(source: Array, at: int, step: int, out: Array, to: int, gap: int) -> None:
    a, b, c = load(source, at), load(source, at + step), load(source, at + 2 * step)
    d, e, f = load(source, at + 3 * step), load(source, at + 4 * step), load(source, at + 5 * step)
    even, odd, near, far = e - c * 4, d - b * 4, e - c, d - b
    store(out, to, near + (a - c) * 4)
    store(out, to + gap, even + odd)
    store(out, to + 2 * gap, even - odd)
    store(out, to + 3 * gap, near + far * 2)
    store(out, to + 4 * gap, near - far * 2)
    store(out, to + 5 * gap, f - d - far * 4)


@helper
def _to_pixels(source: Array, at: int, step: int, out: Array, to: int, gap: int) -> None:
    b, c = load(source, at + step), load(source, at + 2 * step)
    d, e = load(source, at + 3 * step), load(source, at + 4 * step)
    store(out, to, load(source, at) + (b + c) + (d + e))
    store(out, to + gap, (b - c) + (d - e) * 2)
    store(out, to + 2 * gap, (b + c) + (d + e) * 4)
    store(out, to + 3 * gap, (b - c) + (d - e) * 8 + load(source, at + 5 * step))


@helper
def _corner(tile: int, size: Size) -> tuple[int, int, int]:
    """Return the image, row and column of the tile's first result."""
    down, across = (size[1] + _STEP - 1) // _STEP, (size[2] + _STEP - 1) // _STEP
    row = tile // across
    return row // down, row % down * _STEP, (tile - row * across) * _STEP


@subroutine
def _read_tile(x: Array, size: Size, tile: int, terms: Array, to: int, gap: int, spare: Array) -> None:
    _, height, width, channels = size
    image, top, left = _corner(tile, size)
    is_inside = 0 < top < height - _STEP and 0 < left < width - _STEP
    for group in range(0, channels, WIDTH):
        channel = min(group, channels - WIDTH)  # The last group overlaps the one before.
        source, at, step = x, ((image * height + top - 1) * width + left - 1) * channels + channel, channels
        row_step = width * channels
        if not is_inside:
            for pixel in range(_TERMS):
                i, j = pixel // _SIDE, pixel % _SIDE
                exists = 0 < top + i <= height and 0 < left + j <= width
                store(spare, pixel * WIDTH, load(x, at + i * row_step + j * step) if exists else zeros(x))
            source, at, step, row_step = spare, 0, WIDTH, _SIDE * WIDTH
        for i in range(_SIDE):
            _to_terms(source, at + i * row_step, step, spare, i * _SIDE * WIDTH, WIDTH)
        for j in range(_SIDE):
            _to_terms(spare, j * WIDTH, _SIDE * WIDTH, terms, to + j * gap + group * _TILES, _SIDE * gap)


@helper
def _fetch_tile(image: Array, size: Size, tile: int) -> None:
    number, top, left = _corner(tile, size)
    for row in range(top, top + _STEP):
        at = ((number * size[1] + row) * size[2] + left) * size[3]
        for index in range(at, at + _STEP * size[3], WIDTH):
            prefetch(image, index)


@subroutine
def _write_tile(
    terms: Array,
    at: int,
    gap: int,
    bias: Array,
    activation: tuple[float, float],
    base: Array,
    out: Array,
    size: Size,
    tile: int,
    spare: Array,
) -> None:
    _, height, width, channels = size
    image, top, left = _corner(tile, size)
    floor, taming = activation
    for group in range(0, channels, WIDTH):
        channel = min(group, channels - WIDTH)
        for j in range(_SIDE):
            _to_pixels(terms, at + j * gap + group * _TILES, _SIDE * gap, spare, j * WIDTH, _SIDE * WIDTH)
        for i in range(min(_STEP, height - top)):
            _to_pixels(spare, i * _SIDE * WIDTH, WIDTH, spare, i * _SIDE * WIDTH, WIDTH)
            for j in range(min(_STEP, width - left)):
                place = ((image * height + top + i) * width + left + j) * channels + channel
                total = load(spare, (i * _SIDE + j) * WIDTH) + load(bias, channel)
                value = at_least(total, floor)
                if taming:
                    value = value / square_root(absolute(total) * taming + 1)
                store(out, place, value + load(base, place) if len(base) else value)


@parallel
def _convolve(
    part: Part,
    x: Array,
    size: Size,
    weights: Array,
    bias: Array,
    activation: tuple[float, float],
    base: Array,
    out: Array,
    scratch: Array,
) -> None:
    inputs, outputs = size[3], len(bias)
    spare, terms = scratch[part[2]][: _TERMS * WIDTH], scratch[part[2]][_TERMS * WIDTH :]
    gap, out_size = len(terms) // (_TERMS + 1), (size[0], size[1], size[2], outputs)
    outputs_padded = (outputs + WIDTH - 1) // WIDTH * WIDTH
    start, stop = share(part, size[0] * ((size[1] + _STEP - 1) // _STEP) * ((size[2] + _STEP - 1) // _STEP))
    for first in range(start, stop, _TILES):
        count = min(_TILES, stop - first)
        for tile in range(count):
            _read_tile(x, size, first + tile, terms, gap + tile * WIDTH, gap, spare)
        for term in range(_TERMS):  # Each product takes the place of the term before it.
            # Meanwhile, the tiles that are read and written next are prefetched.
            tile, turn = first + term // 3, term % 3
            if turn == 0:
                _fetch_tile(x, (size[0], size[1], size[2], inputs), tile + _TILES)
            elif turn == 1 or len(base):
                _fetch_tile(out if turn == 1 else base, out_size, tile)
            for group in range(0, outputs, WIDTH):
                at, to = (term + 1) * gap, term * gap + group * _TILES
                multiply_block(terms, at, to, weights, (term * outputs_padded + group) * inputs, inputs)
        for tile in range(count):
            _write_tile(terms, tile * WIDTH, gap, bias, activation, base, out, out_size, first + tile, spare)


class Winograd:
    """The `Convolution` interface in float32, for at least WIDTH input channels."""

    def __init__(self, weight: Tensor) -> None:
        self._spare = max(WIDTH - len(weight), 0)  # The number of unused outputs that are added to fill the lanes.
        taps = np.pad(weight.detach().numpy(), ((0, self._spare), (0, 0), (0, 0), (0, 0)))
        terms = np.einsum("ai,bj,ocij->abco", _TAPS_TO_TERMS, _TAPS_TO_TERMS, taps, optimize=True)
        starts = [min(group, len(taps) - WIDTH) for group in range(0, len(taps), WIDTH)]
        groups = np.stack([terms[..., start : start + WIDTH] for start in starts], 2)
        # The copy is aligned in memory, as all that torch allocates is.
        self._weights = torch.from_numpy(groups.ravel()).clone()

    def __call__(self, x: Tensor, bias: Tensor, activation: Activation = LINEAR, base: Tensor | None = None) -> Tensor:
        if self._spare and base is not None:
            return self(x, bias, activation) + base
        if bias.ndim == 2 and len(bias) > 1:
            out = torch.cat([self(image[None], row, activation) for image, row in zip(x, bias, strict=True)])
            return out if base is None else out + base
        pixels, bias = x.permute(0, 2, 3, 1).contiguous(), functional.pad(bias.view(-1), (0, self._spare))
        out = x.new_empty(*pixels.shape[:3], len(bias))
        added = x.new_empty(0) if base is None else base.permute(0, 2, 3, 1).contiguous().view(-1)
        gap = (_TILES * math.ceil(max(x.shape[1], len(bias)) / WIDTH) + 1) * WIDTH
        scratch = x.new_zeros(thread_count(), _TERMS * WIDTH + (_TERMS + 1) * gap)
        parts, size, numbers = (
            part_count(out.numel() // _STEP, 16),
            tuple(pixels.shape),
            tuple(map(np.float32, activation)),
        )
        _convolve(parts, pixels.view(-1), size, self._weights, bias, numbers, added, out.view(-1), scratch)
        return out.permute(0, 3, 1, 2)[:, : len(bias) - self._spare]
