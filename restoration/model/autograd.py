"""Total variation and the blur, in forms that autograd can differentiate."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import working_dtype
from osga_torch.modes import CallerModes, plain_torch
from restoration.arrays.layout import Layout
from restoration.errors import check_choice
from restoration.kernels import select_backend
from restoration.kernels.interface import Differences


def finite_differences(x: Tensor, weights: tuple[float, ...]) -> Tensor:
    """Return the same weighted forward differences as `plain.gradient`, without writing in place."""
    axes = enumerate(weights, -len(weights))
    return torch.stack([weight * x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis, weight in axes])


def magnitudes(field: Tensor, isotropic: bool) -> Tensor:
    """Return the norms that total variation sums, for differences of shape (axes, ..., channels, depth, height, width).

    Where a norm is 0, all of its derivatives are 0 too.
    """
    squares = field.real.square() + field.imag.square() if field.is_complex() else field.square()
    squares = squares.sum((0, -4), keepdim=True) if isotropic else squares
    return squares.where(squares != 0, 1).sqrt() * (squares != 0)


def _plain_variation(batch: Tensor, differences: Differences) -> Tensor:
    return magnitudes(finite_differences(batch, differences.weights), differences.isotropic).sum()


class _FusedVariation(torch.autograd.Function):
    """Total variation by the fused kernels, which give its value and its gradient in one pass."""

    @staticmethod
    def forward(context: Any, batch: Tensor, differences: Differences) -> Tensor:
        kernels, slope = select_backend("auto", batch).image, torch.zeros_like(batch)
        pairs = zip(batch.detach(), slope, strict=True)
        values = [kernels.total_variation(image, differences, 1.0, 0.0, out)[0] for image, out in pairs]
        context.save_for_backward(batch, slope)
        context.differences = differences
        return torch.stack(values).sum().to(batch)

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        batch, slope = context.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted.
            (slope,) = torch.autograd.grad(_plain_variation(batch, context.differences), batch, create_graph=True)
        return upstream * slope, None


class TotalVariation(torch.nn.Module):
    """Computes the total variation Σ‖∇x‖ over the last `spatial_dims` axes, summed over all other axes.

    `kind` is "itv" for one 2-norm at each pixel, over the spatial axes and the channels, or "atv" for the sum of the
    absolute differences. The gradient is 0 where the image is flat.

    The module takes complex images, has second derivatives, and works under `torch.func` and `torch.compile`.
    """

    def __init__(self, kind: str = "itv", spatial_dims: int = 2, channel_axis: int | None = None) -> None:
        super().__init__()
        check_choice("kind of TV", kind, ("itv", "atv"))
        check_choice("spatial_dims", str(spatial_dims), ("1", "2", "3"))
        self.kind, self.spatial_dims, self.channel_axis = kind, spatial_dims, channel_axis

    def forward(self, x: Tensor) -> Tensor:
        rank = min(self.spatial_dims, max(x.ndim, 1))
        x = x if x.is_complex() else x.to(working_dtype(x.dtype))
        batch = Layout.of(tuple(x.shape), rank, self.channel_axis).split(x)
        is_plain = x.is_complex() or torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()
        return (_plain_variation if is_plain else _FusedVariation.apply)(
            batch, Differences((1.0,) * rank, self.kind == "itv")
        )


class Linear(torch.autograd.Function):
    """Applies a linear map that is given with its adjoint, each as a function that returns a new tensor."""

    @staticmethod
    def forward(
        context: Any, x: Tensor, forward: Callable[[Tensor], Tensor], adjoint: Callable[[Tensor], Tensor]
    ) -> Tensor:
        context.maps = adjoint, forward
        return forward(x.detach().contiguous())

    @staticmethod
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return Linear.apply(upstream, *context.maps), None, None


@contextlib.contextmanager
def full_precision() -> Iterator[CallerModes]:
    """Switch off autocast and inference mode, but keep recording gradients if the caller does. Yields their modes."""
    records_gradients = torch.is_grad_enabled()
    with plain_torch() as modes, torch.set_grad_enabled(records_gradients):
        yield modes


def blurred_by(x: Tensor, psf: Tensor, margins: list[tuple[int, int]], boundary: str) -> Tensor:
    """Return the blur of a (channels, depth, height, width) image, with gradients for both the image and the PSF.

    `psf` is the caller's own tensor, which need not sum to 1. Under the unknown boundary, x is larger than the result
    by `margins`.
    """
    psf = psf.to(x).reshape((1,) * (3 - psf.ndim) + psf.shape[-3:])
    mode: Any = {"periodic": "wrap", "reflect": "symmetric", "unknown": "edge"}[boundary]
    for axis, (size, own) in enumerate(zip(psf.shape, margins, strict=True), 1):
        # The scene was sized for the PSF without its margin of zeros, so it is extended by that margin here.
        reach = np.subtract((size - 1 - size // 2, size // 2), own if boundary == "unknown" else 0)
        x = x.index_select(axis, torch.as_tensor(np.pad(np.arange(x.shape[axis]), reach, mode), device=x.device))
    grid = x.shape[1:]
    full = torch.fft.irfftn(torch.fft.rfftn(x, grid) * torch.fft.rfftn(psf / psf.sum(), grid), grid)
    return full[:, *(slice(size - 1, None) for size in psf.shape)]
