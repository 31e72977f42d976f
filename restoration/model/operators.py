"""Linear operators with exact adjoints, on (channels, depth, height, width) images."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.transfers import uploaded
from restoration.kernels.interface import ImageKernels, Operator, Shape, fast_length
from restoration.psf.field import Field
from restoration.psf.kernel import Psf
from restoration.psf.shapes import Array

Margins = list[tuple[int, int]]


class Identity:
    """The operator of an image with no blur."""

    def forward(self, x: Tensor, out: Tensor) -> None:
        out.copy_(x)

    adjoint = forward


@dataclass
class Dense:
    """A matrix that acts on the flattened image."""

    matrix: Tensor

    def forward(self, x: Tensor, out: Tensor) -> None:
        torch.mv(self.matrix, x.view(-1), out=out.view(-1))

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        torch.mv(self.matrix.T, r.view(-1), out=out.view(-1))


class _DirectConvolution:
    """Computes out[i] = Σₖ psf[k]·x[i + origin − k] for a separable PSF, in two 1-D passes."""

    def __init__(self, taps: tuple[Array, Array], origin: Shape, wrap: bool, kernels: ImageKernels, like: Tensor):
        column, row = (uploaded(values, like) for values in taps)
        self._kernels = kernels
        self._forward = column, row, (origin[1], origin[2]), wrap
        self._adjoint = (column.flip(0), row.flip(0), (len(column) - 1 - origin[1], len(row) - 1 - origin[2]), wrap)

    def forward(self, x: Tensor, out: Tensor) -> None:
        self._kernels.separable(x, *self._forward, out)

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        self._kernels.separable(r, *self._adjoint, out)


class _FourierConvolution:
    """Computes out[i] = Σₖ psf[k]·x[(i + origin − k) mod grid] by FFT, with x padded by zeros to the grid."""

    def __init__(self, weights: Array, origin: Shape, grid: Shape, kernels: ImageKernels, like: Tensor):
        self._fourier = kernels.fourier(grid, like)
        self._spectrum = self._fourier.spectrum(on_grid(weights, origin, grid, like))

    def forward(self, x: Tensor, out: Tensor) -> None:
        self._fourier.filter(x, self._spectrum, out)

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        self._fourier.filter(r, self._spectrum, out, conjugate=True)


class _Extended:
    """Extends the image past its edges by one of numpy.pad's rules, and hands it to another operator."""

    def __init__(self, inner: Operator, margins: Margins, mode: str, like: Tensor):
        self._inner, self._margins = inner, margins
        self._scene = like.new_zeros(len(like), *extended_shape(like.shape[1:], margins))
        self._borders = []  # Each entry holds an axis, a border's first index along it, and the indices that it copies.
        for axis, (before, after) in enumerate(margins, 1):
            size = like.shape[axis]
            source = uploaded(np.pad(np.arange(size), (before, after), mode) + before, like, torch.int64)  # type: ignore[call-overload]
            for start, length in ((0, before), (before + size, after)):
                if length:
                    self._borders.append((axis, start, source[start : start + length]))

    def forward(self, x: Tensor, out: Tensor) -> None:
        scene = self._scene[: len(x)]
        interior(scene, self._margins).copy_(x)
        for axis, start, source in self._borders:
            scene.narrow(axis, start, len(source)).copy_(scene.index_select(axis, source))
        self._inner.forward(scene, out)

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        scene = self._scene[: len(r)]
        self._inner.adjoint(r, scene)
        for axis, start, source in reversed(self._borders):
            scene.index_add_(axis, source, scene.narrow(axis, start, len(source)).clone())
        out.copy_(interior(scene, self._margins))


def extended_shape(shape: Shape, margins: Margins) -> Shape:
    """Return a (depth, height, width) shape with the margins added."""
    return tuple(size + before + after for size, (before, after) in zip(shape, margins, strict=True))


def interior(scene: Tensor, margins: Margins) -> Tensor:
    """Return a view of the scene without its margins."""
    for axis, (before, after) in enumerate(margins, 1):
        scene = scene.narrow(axis, before, scene.shape[axis] - before - after)
    return scene


def pad_edges(image: Tensor, margins: Margins) -> Tensor:
    """Return a copy of the image whose edge values are repeated over the margins."""
    widths = [width for pair in reversed(margins) for width in pair]
    return torch.nn.functional.pad(image, widths, mode="replicate") if any(widths) else image.clone()


def on_grid(weights: Array | Tensor, origin: Shape, grid: Shape, like: Tensor) -> Tensor:
    """Return a PSF's weights wrapped round a periodic grid, with their index `origin` at zero."""
    kernel, weights = like.new_zeros(grid), weights if isinstance(weights, Tensor) else uploaded(weights, like)
    for pieces in itertools.product(*map(_unwrapped_pieces, weights.shape, origin, grid)):
        own, placed = zip(*pieces, strict=True)
        kernel[placed].add_(weights[own])
    return kernel


def _unwrapped_pieces(size: int, origin: int, period: int) -> Iterator[tuple[slice, slice]]:
    """Yield each stretch of a PSF's axis that does not cross the grid's edge, with its place on the grid."""
    for zero in range(origin % period - period, size, period):
        if (start := max(zero, 0)) < (stop := min(zero + period, size)):
            yield slice(start, stop), slice(start - zero, stop - zero)


def fast_grid(shape: Shape) -> Shape:
    """Return the smallest grid that holds this shape and has fast FFT lengths."""
    return tuple(fast_length(size) for size in shape)


def direct_taps(psf: Psf, kernels: ImageKernels) -> tuple[Array, Array] | None:
    """Return the taps of two 1-D passes if that is the fastest way to apply the PSF, or None if an FFT is."""
    taps = psf.separated()
    return taps if taps is not None and kernels.prefers_direct(sum(map(len, taps))) else None


def _convolution(psf: Psf, origin: Shape, wrap: bool, grid: Shape, kernels: ImageKernels, like: Tensor) -> Operator:
    if psf.weights.size == 1:
        return Identity()
    if (taps := direct_taps(psf, kernels)) is not None:
        return _DirectConvolution(taps, origin, wrap, kernels, like)
    return _FourierConvolution(psf.weights, origin, grid, kernels, like)


def circular_convolution(psf: Psf, origin: Shape, kernels: ImageKernels, like: Tensor) -> Operator:
    """Return the periodic convolution of images shaped as `like`, with the PSF's index `origin` at zero."""
    shape = tuple(like.shape[1:])
    if shape == fast_grid(shape) or direct_taps(psf, kernels) is not None:
        return _convolution(psf, origin, True, shape, kernels, like)
    # An FFT of an awkward length costs several times that of a slightly longer one.
    margins = [(size - 1 - start, start) for size, start in zip(psf.weights.shape, origin, strict=True)]
    return _Extended(valid_convolution(psf, kernels, like), margins, "wrap", like)


def valid_origin(psf: Psf) -> Shape:
    """Return the PSF index that a valid convolution puts at zero, which is the last along each axis."""
    return tuple(size - 1 for size in psf.weights.shape)


def valid_convolution(psf: Psf, kernels: ImageKernels, like: Tensor) -> Operator:
    """Return the blur from a scene that is larger by the PSF's reach to an image shaped as `like`."""
    grid = fast_grid(extended_shape(like.shape[1:], psf.margins))
    return _convolution(psf, valid_origin(psf), False, grid, kernels, like)


def blur_operator(psf: Psf, boundary: str, kernels: ImageKernels, like: Tensor) -> Operator:
    """Return the blur, under this boundary condition, that gives images shaped as `like`."""
    if isinstance(psf, Field):
        return _varying_blur(psf, boundary, kernels, like)
    if boundary == "periodic":
        return circular_convolution(psf, psf.centre, kernels, like)
    valid = valid_convolution(psf, kernels, like)
    return valid if boundary == "unknown" else _Extended(valid, psf.margins, "symmetric", like)


def _varying_blur(field: Field, boundary: str, kernels: ImageKernels, like: Tensor) -> Operator:
    shape, margins = like.shape[1:], field.margins
    if boundary == "periodic":  # A pixel that wraps round keeps the PSF of the place that it comes from.
        places = [np.pad(one, margin, "wrap") for one, margin in zip(field.places(shape), margins, strict=True)]
        return _Extended(kernels.varying_blur(field.nodes, places, like), margins, "wrap", like)
    valid = kernels.varying_blur(field.nodes, field.places(shape, margins), like)
    return valid if boundary == "unknown" else _Extended(valid, margins, "symmetric", like)
