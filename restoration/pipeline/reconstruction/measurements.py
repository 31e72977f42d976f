"""The data of `reconstruct`: the measurements y, with their weights and background."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import working_dtype
from restoration.errors import InputError
from restoration.model.callers import as_row


def as_tensor(values: Any, name: str) -> Tensor:
    """Return numbers as a real or complex tensor of at least single precision, without scaling them."""
    try:
        if np.ma.is_masked(values):
            values = np.where(values.mask, math.nan, values.data)
        values = values if isinstance(values, Tensor) else torch.from_numpy(_in_native_order(np.array(values)))
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a tensor or an array of numbers") from None
    return values if values.is_complex() else values.to(working_dtype(values.dtype))


def _in_native_order(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def broadcast(values: Any, like: Tensor, name: str, target: str) -> Tensor:
    """Return finite `values` on the device of `like` and expanded to its shape. The names are for messages."""
    tensor = as_tensor(values, name).to(like.device)
    if not tensor.isfinite().all():
        raise InputError(f"{name} contains NaN or infinite values")
    try:
        return tensor.expand(like.shape)
    except RuntimeError:
        raise InputError(
            f"{name} has shape {tuple(tensor.shape)}, and does not broadcast to {target}, of shape {tuple(like.shape)}"
        ) from None


def is_list_of_arrays(values: Any) -> bool:
    """Return whether this is a sequence of tensors or arrays, as a list or deepinv's `TensorList` is."""
    if isinstance(values, Tensor | np.ndarray) or not hasattr(values, "__getitem__") or not hasattr(values, "__len__"):
        return False
    return not isinstance(values, dict) and len(values) > 0 and all(getattr(part, "ndim", 0) for part in values)


@dataclass(frozen=True)
class Measurements:
    """One tensor for each stacked operator, or a single one. The weights and the background have the same shapes."""

    parts: list[Tensor]
    weights: list[Tensor] | None
    background: list[Tensor] | None
    container: Callable[[list[Tensor]], Any] | None  # The type of the list that y came in; None for a single tensor.

    @classmethod
    def of(cls, y: Any, weights: Any, background: Any) -> Self:
        """Check and convert the caller's arguments."""
        container = type(y) if is_list_of_arrays(y) else None
        parts = [as_tensor(part, "y") for part in (y if container else [y])]
        for part in parts:
            if not part.numel() or not part.ndim:
                raise InputError(f"y has shape {tuple(part.shape)}, and needs at least one axis and one value")

        def for_each_part(given: Any, name: str) -> list[Tensor]:
            is_listed = container and (isinstance(given, list | tuple) or is_list_of_arrays(given))
            if is_listed and len(given) != len(parts):
                raise InputError(f"{name} lists {len(given)} entries, but y lists {len(parts)}")
            entries = given if is_listed else [given] * len(parts)
            return [broadcast(entry, part, name, "y") for entry, part in zip(entries, parts, strict=True)]

        has_background = background is not None and not (isinstance(background, int | float) and background == 0)
        own_weights = None if weights is None else for_each_part(weights, "weights")
        own_background = for_each_part(background, "background") if has_background else None
        if any(one.is_complex() or (one < 0).any() for one in own_weights or ()):
            raise InputError("weights must be real and not negative")
        if any(
            one.is_complex() and not part.is_complex() for one, part in zip(own_background or (), parts, strict=False)
        ):
            raise InputError("the background is complex, but y is real")
        return cls(parts, own_weights, own_background, container)

    @property
    def tensors(self) -> list[Tensor]:
        """Every tensor that gradients may have to reach."""
        return [*self.parts, *(self.weights or ()), *(self.background or ())]

    def changed(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return the measurements with a function applied to each of their tensors."""
        parts, weights, background = (
            one and [*map(change, one)] for one in (self.parts, self.weights, self.background)
        )
        return type(self)(parts or [], weights, background, self.container)

    def rows(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """Return y, the weights and the background as real rows, as `as_row` lays them out. NaN marks a missing y."""
        observed = as_row([part.where(part.isfinite(), _missing_like(part)) for part in self.parts]).to(dtype)
        weights = background = None
        if self.weights is not None:
            pairs = zip(self.weights, self.parts, strict=True)
            weights = as_row([torch.complex(one, one) if y.is_complex() else one for one, y in pairs]).to(dtype)
        if self.background is not None:
            pairs = zip(self.background, self.parts, strict=True)
            background = as_row([one.to(y.dtype) for one, y in pairs]).to(dtype)
        return observed, weights, background


def _missing_like(values: Tensor) -> complex:
    return complex(math.nan, math.nan) if values.is_complex() else math.nan
