"""Total variation for autograd."""

from typing import Any

import torch
from torch import Tensor

from osga_torch.box import working_dtype
from restoration.arrays.layout import Layout
from restoration.errors import check_choice
from restoration.kernels import select_backend
from restoration.kernels.interface import Differences


class _Variation(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, batch: Tensor, differences: Differences) -> Tensor:
        kernels, slope = select_backend("auto", batch).image, torch.zeros_like(batch)
        pairs = zip(batch.detach(), slope, strict=True)
        values = [kernels.total_variation(image, differences, 1.0, 0.0, out)[0] for image, out in pairs]
        context.save_for_backward(slope)
        return torch.stack(values).sum().to(batch)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, upstream: Tensor) -> tuple[Tensor, None]:
        return upstream * context.saved_tensors[0], None


class TotalVariation(torch.nn.Module):
    """Σ‖∇x‖ over the last `spatial_dims` axes, summed over a batch. Its gradient is 0 where the image is flat."""

    def __init__(self, kind: str = "itv", spatial_dims: int = 2, channel_axis: int | None = None) -> None:
        super().__init__()
        check_choice("kind of TV", kind, ("itv", "atv"))
        check_choice("spatial_dims", str(spatial_dims), ("1", "2", "3"))
        self.kind, self.spatial_dims, self.channel_axis = kind, spatial_dims, channel_axis

    def forward(self, x: Tensor) -> Tensor:
        rank = min(self.spatial_dims, max(x.ndim, 1))
        batch = Layout.of(tuple(x.shape), rank, self.channel_axis).split(x.to(working_dtype(x.dtype)))
        return _Variation.apply(batch, Differences((1.0,) * rank, self.kind == "itv"))
