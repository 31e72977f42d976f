"""Converting users' arrays to and from a batch of (channels, depth, height, width) tensors."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import working_dtype
from restoration.errors import InputError
from restoration.formats.pixels.depth import full_scale


def is_dask(array: Any) -> bool:
    """Return whether this is a Dask array, without importing Dask."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(array, module.Array)


def as_float(array: Any, name: str = "the image") -> Tensor:
    """Return a copy as a float32 or float64 tensor on the array's device.

    uint8 and uint16 values are divided by their type's maximum, and the masked entries of a masked array become NaN.
    """
    if isinstance(array, Tensor):
        if array.is_complex() or array.layout != torch.strided:
            raise InputError(f"{name} must be a dense tensor of real numbers")
        values = array.detach().to(working_dtype(array.dtype), memory_format=torch.contiguous_format, copy=True)
    else:
        missing, array = np.ma.getmask(array), np.asarray(array)
        if array.dtype.kind not in "buif":
            raise InputError(f"{name} must be an array of real numbers, not of {array.dtype}")
        wide = array.dtype.kind == "f" and array.dtype.itemsize > 4
        copy = np.array(array, np.float64 if wide else np.float32, order="C")
        if missing is not np.ma.nomask:
            copy[missing] = math.nan
        values = torch.from_numpy(copy)
    return values.div_(full_scale(array.dtype)) if full_scale(array.dtype) > 1 else values


def as_tracked(array: Any) -> Tensor:
    """Return the array as `as_float` does, but keep a tensor that needs gradients in its autograd graph."""
    return (
        array.to(working_dtype(array.dtype)) if needs_gradients(array) and not array.is_complex() else as_float(array)
    )


def needs_gradients(*things: Any) -> bool:
    """Return whether autograd is tracking any of these values, or any item of a list among them."""
    return torch.is_grad_enabled() and any(
        needs_gradients(*thing) if isinstance(thing, list | tuple) else getattr(thing, "requires_grad", False)
        for thing in things
    )


def detached(value: Any) -> Any:
    """Return the value with every tensor in it detached from autograd."""
    if isinstance(value, list | tuple):
        return type(value)(map(detached, value)) if type(value) in (list, tuple) else value
    return value.detach() if isinstance(value, Tensor) else value


def like_input(values: Tensor, given: Any) -> Any:
    """Return the values as a tensor if the user gave a tensor, and as a NumPy array otherwise."""
    return values if isinstance(given, Tensor) else values.numpy()


@dataclass(frozen=True)
class Layout:
    """The role of each axis of a user's array. Axes that are neither spatial nor the channel axis form a batch."""

    shape: tuple[int, ...]
    spatial_axes: tuple[int, ...]
    channel_axis: int | None

    @classmethod
    def of(cls, shape: tuple[int, ...], rank: int, channel_axis: int | None) -> "Layout":
        """Return the layout whose spatial axes are the last `rank` axes other than the channel axis."""
        if channel_axis is None and len(shape) > rank >= 2 and shape[-1] in (3, 4) and shape[-2] > 4:
            channel_axis = -1  # This is colour, rather than a batch of images three or four pixels wide.
        if channel_axis is not None:
            if not isinstance(channel_axis, int | np.integer) or not -len(shape) <= channel_axis < len(shape):
                raise InputError(f"channel_axis={channel_axis} is not an axis of an image of shape {shape}")
            channel_axis %= len(shape)
        if 0 in shape:
            raise InputError(f"the image is empty: its shape is {shape}")
        if len(shape) - (channel_axis is not None) < rank:
            raise InputError(f"the PSF has rank {rank}, but an image of shape {shape} has fewer spatial axes")
        return cls(shape, tuple(axis for axis in range(len(shape)) if axis != channel_axis)[-rank:], channel_axis)

    @property
    def rank(self) -> int:
        return len(self.spatial_axes)

    @property
    def channels(self) -> int:
        return 1 if self.channel_axis is None else self.shape[self.channel_axis]

    @property
    def volume(self) -> tuple[int, ...]:
        """Return the (depth, height, width) of one image."""
        return (1,) * (3 - self.rank) + tuple(self.shape[axis] for axis in self.spatial_axes)

    def spatial(self, window: Sequence[slice]) -> tuple[slice, ...]:
        """Return the (depth, height, width) slices of a window on the user's array."""
        return (slice(0, 1),) * (3 - self.rank) + tuple(window[axis] for axis in self.spatial_axes)

    def resized(self, shape: Sequence[int]) -> "Layout":
        """Return the same layout for an array of another shape."""
        return Layout(tuple(shape), self.spatial_axes, self.channel_axis)

    @property
    def batch_axes(self) -> list[int]:
        return [axis for axis in range(len(self.shape)) if axis not in (self.channel_axis, *self.spatial_axes)]

    def groups(self, axis: int | None) -> list[list[int]]:
        """Return the indices of the batch's images, in groups that differ only along `axis`.

        If `axis` is None, each image is a group of its own.
        """
        numbers = np.arange(math.prod(self.shape[one] for one in self.batch_axes))
        if axis is None:
            return numbers[:, None].tolist()
        numbers = numbers.reshape([self.shape[one] for one in self.batch_axes])
        return np.moveaxis(numbers, self.batch_axes.index(axis), -1).reshape(-1, self.shape[axis]).tolist()

    @property
    def _order(self) -> list[int]:
        return [*self.batch_axes, *([] if self.channel_axis is None else [self.channel_axis]), *self.spatial_axes]

    def single(self) -> "Layout":
        """Return the layout of one image of the batch."""
        kept = [axis for axis in range(len(self.shape)) if axis not in self.batch_axes]
        channel_axis = None if self.channel_axis is None else kept.index(self.channel_axis)
        return Layout(tuple(self.shape[axis] for axis in kept), tuple(map(kept.index, self.spatial_axes)), channel_axis)

    def as_float(self, array: Any) -> Tensor:
        """Return `as_float` of the user's array, laid out in memory so that `split` need not copy it again."""
        ordered = array.permute(self._order) if isinstance(array, Tensor) else np.transpose(array, self._order)
        return as_float(ordered).permute(np.argsort(self._order).tolist())

    def split(self, values: Tensor) -> Tensor:
        """Return the user's array as a (batch, channels, depth, height, width) tensor."""
        return values.permute(self._order).reshape(-1, self.channels, *self.volume).contiguous()

    def join(self, batch: Tensor) -> Tensor:
        """Return a batch in the shape of the user's array. This is the inverse of `split`."""
        ordered = batch.reshape([self.shape[axis] for axis in self._order])
        return ordered.permute(np.argsort(self._order).tolist()).contiguous()

    def fit_mask(self, mask: Any) -> Any:
        """Return the mask reshaped to broadcast against the image. A mask without channels applies to all of them."""
        shape = tuple(mask.shape)
        candidates = [(1,) * (len(self.shape) - len(shape)) + shape]
        if self.channel_axis is not None and len(shape) < len(self.shape):
            grey = candidates[0][1:]
            candidates.insert(0, (*grey[: self.channel_axis], 1, *grey[self.channel_axis :]))
        for fitted in candidates:
            if len(fitted) == len(self.shape) and all(a in (1, b) for a, b in zip(fitted, self.shape, strict=True)):
                return mask.reshape(fitted)
        raise InputError(f"the mask has shape {shape}, which does not fit an image of shape {self.shape}")
