"""The feasible set lb ≤ x ≤ ub, and the checks on what users give as bounds."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

Bound = float | Tensor


class Box(NamedTuple):
    """The bounds on a flat vector, as two numbers or as two vectors of its length and dtype."""

    lower: Bound
    upper: Bound

    def clip_(self, x: Tensor) -> Tensor:
        """Move x into the box in place, and return it."""
        return x.clamp_(self.lower, self.upper)  # type: ignore[arg-type]


def working_dtype(dtype: torch.dtype) -> torch.dtype:
    """Return the dtype in which arithmetic on data of this dtype is done."""
    return torch.float64 if dtype == torch.float64 else torch.float32


def make_box(lb: Any, ub: Any, like: Tensor) -> Box:
    """Return the box for the tensor `like`, with the bounds checked and rounded inwards to its dtype."""
    low, high = -math.inf if lb is None else lb, math.inf if ub is None else ub
    if _is_exact(low, like.dtype) and _is_exact(high, like.dtype) and low < high:
        return Box(float(low), float(high))
    lower = _as_tensor(lb, "lb", -math.inf, like.shape)
    upper = _as_tensor(ub, "ub", math.inf, like.shape)
    if (lower > upper).any():
        raise ValueError("lb > ub: the lower bound is above the upper bound, so no point is feasible")
    if (lower == math.inf).any() or (upper == -math.inf).any():
        raise ValueError("lb = +inf or ub = -inf leaves no finite point")
    inner_lower, inner_upper = _round_up(lower, like.dtype), -_round_up(-upper, like.dtype)
    # A box such as lb = ub = 0.1 holds no float32 at all, and the nearest one is what was meant.
    empty = inner_lower > inner_upper
    lower = torch.where(empty, lower.to(like.dtype), inner_lower)
    upper = torch.where(empty, lower, inner_upper)
    if lower.numel() == 1:
        return Box(lower.item(), upper.item())
    dtype = working_dtype(like.dtype)
    return Box(*(bound.to(like.device, dtype).expand(like.shape).flatten().contiguous() for bound in (lower, upper)))


def _is_exact(bound: Any, dtype: torch.dtype) -> bool:
    """Return whether the bound is a plain number that needs no rounding. This shortcut saves time on small problems."""
    return type(bound) in (int, float) and (bound in (-math.inf, -1, 0, 1, math.inf) or dtype == torch.float64)


def fill_open(bound: Any, infinity: float) -> Any:
    """Return the bound with each None, alone or inside nested lists, replaced by the given infinity."""
    if isinstance(bound, list | tuple):
        return [fill_open(item, infinity) for item in bound]
    return infinity if bound is None else bound


def _as_tensor(bound: Any, name: str, default: float, shape: torch.Size) -> Tensor:
    try:
        if isinstance(bound, Tensor):
            tensor = bound.detach().cpu().double()
        else:
            tensor = torch.tensor(fill_open(bound, default), dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be None, a number or a tensor, not {type(bound).__name__}") from error
    if tensor.isnan().any():
        raise ValueError(f"{name} contains NaN; use None or an infinity for no bound")
    try:
        tensor.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the shape {tuple(shape)}"
        ) from None
    return tensor


def _round_up(values: Tensor, dtype: torch.dtype) -> Tensor:
    nearest = values.to(dtype)
    return torch.where(nearest.double() < values, nearest.nextafter(torch.full_like(nearest, math.inf)), nearest)


def has_float64(device: torch.device) -> bool:
    """Return whether the device computes in float64. Apple's GPUs do not."""
    return device.type != "mps"


def widest_dtype(device: torch.device) -> torch.dtype:
    """Return the most precise real dtype that the device has."""
    return torch.float64 if has_float64(device) else torch.float32
