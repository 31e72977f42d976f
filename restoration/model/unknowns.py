"""The caller's x in `reconstruct`, converted to and from the images that the solvers take."""

import math

import torch
from torch import Tensor

from restoration.arrays.layout import Layout
from restoration.errors import InputError


class Unknowns:
    """Converts between tensors like the caller's x and real (channels, depth, height, width) images.

    A complex x has twice as many channels: first the real parts, then the imaginary ones. Axes that are neither
    spatial nor the channel axis are merged into the axis before the spatial ones, which the regularizers skip.
    """

    def __init__(self, like: Tensor, rank: int, channel_axis: int | None) -> None:
        self.shape, self.dtype, self.rank = tuple(like.shape), like.dtype, rank
        self._layout = Layout.of(self.shape, rank, channel_axis)
        self._count = math.prod(self.shape[axis] for axis in self._layout.batch_axes)
        if rank == 3 and self._count > 1:
            raise InputError(
                f"x has shape {self.shape}, which is several volumes; name their axes in batch_dims or channel_axis"
            )

    def inward(self, x: Tensor) -> Tensor:
        """Return x as an image, which may share its memory. An imaginary part is dropped if the unknowns are real."""
        batch = self._layout.split(x.to(self.dtype) if self.dtype.is_complex else x.real.to(self.dtype))
        batch = torch.cat([batch.real, batch.imag], 1) if batch.is_complex() else batch
        shape = (1, 1, self._count, *self._layout.volume[-self.rank :])[-3:]
        return batch.transpose(0, 1).reshape(-1, *shape).contiguous()

    def outward(self, image: Tensor) -> Tensor:
        """Return an image in the shape and type of the caller's x. The result may share its memory."""
        batch = image.reshape(len(image), self._count, *self._layout.volume).transpose(0, 1)
        return self._layout.join(torch.complex(*batch.chunk(2, 1)) if self.dtype.is_complex else batch)

    def map_inward(self, values: Tensor) -> Tensor:
        """Return real values that broadcast to x as an image. Both parts of a complex x get the same value."""
        values = values.expand(self.shape)
        return self.inward(torch.complex(values, values) if self.dtype.is_complex else values)
