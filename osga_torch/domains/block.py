"""Places a domain on a stretch of the flat vector, and views that stretch as rows with one constraint each."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from osga_torch.domains.base import Domain, Rows


def broadcast(value: Any, shape: Sequence[int], like: Tensor, name: str) -> Tensor:
    """Return a number or tensor in the dtype and device of `like`, expanded to the shape. Gradients pass through."""
    tensor = value.to(like) if isinstance(value, Tensor) else like.new_tensor(value)
    try:
        return tensor.expand(tuple(shape))
    except RuntimeError:
        message = f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the shape {tuple(shape)}"
        raise ValueError(message) from None


class Block:
    """A domain that constrains the coordinates from `start` on, which form a tensor of `shape` in each problem."""

    def __init__(self, domain: Domain, start: int, shape: Sequence[int], batch_shape: Sequence[int]) -> None:
        self.domain, self.span = domain, slice(start, start + math.prod(shape))
        axis, rank = 0, len(batch_shape) + len(shape)
        if domain.axis is not None:
            axis = domain.axis % max(rank, 1) - len(batch_shape)
            if not -rank <= domain.axis < rank or axis < 0:
                raise ValueError(
                    f"the domain's dim={domain.axis} must be a dimension of the shape {(*batch_shape, *shape)}"
                    + (", and not one of the batch" if batch_shape else "")
                )
        self._layout = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :])
        self._size_shape = (*batch_shape, *shape[:axis], *shape[axis + 1 :])

    def size(self, like: Tensor) -> Tensor:
        """Return the domain's total or radius for each row."""
        size = broadcast(self.domain.size, self._size_shape, like, "the domain's total or radius")
        return size.reshape(-1, self._layout[0], self._layout[2], 1)

    def rows(self, vectors: Tensor) -> Tensor:
        """Return a view of this block of (..., problems, n) vectors, with each constraint along the last dimension."""
        return vectors[..., self.span].unflatten(-1, self._layout).mT

    def data(self, lower: Tensor, upper: Tensor, l1: Tensor, size: Tensor) -> Rows:
        """Return the block's part of the bounds and weights."""
        return Rows(self.rows(lower), self.rows(upper), self.rows(l1), size)

    def add_to(self, vectors: Tensor, values: Tensor) -> Tensor:
        """Add values that broadcast to the block's rows to the vectors, in place."""
        self.rows(vectors).add_(values)
        return vectors


def row_sums(values: Tensor) -> Tensor:
    """Return the sums along the last dimension, which stays with length 1."""
    return values.sum(-1, keepdim=True)


def quotient(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Return the quotient, or 0 where the denominator is not positive."""
    return numerator * torch.where(denominator > 0, denominator.reciprocal(), 0)
