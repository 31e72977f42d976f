"""An emulated accelerator, which counts how often a program would have to wait for it.

Its tensors live on the CPU but report another device, so the package takes the paths that it takes on a GPU. A wait is
whatever makes CUDA synchronise: reading a value, a result whose shape depends on values, or a copy between the host's
ordinary memory and the device in either direction.
"""

import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only

DEVICE = torch.device("xpu")
_ROOT = Path(__file__).parents[1]
_READS = {"item", "tolist", "equal", "allclose", "__bool__", "__float__", "__int__", "__index__", "__format__"}
_SHAPED_BY_VALUES = {"nonzero", "argwhere", "masked_select", "unique", "bincount"}
_CHECKED_ON_HOST = {"linalg_solve", "linalg_inv", "linalg_cholesky", "linalg_eigh", "linalg_svd", "linalg_lstsq"}
_FROM_DATA = {"tensor", "as_tensor", "asarray", "new_tensor"}


class OnDevice(Tensor):
    """A tensor of the emulated device."""

    device, is_cpu = DEVICE, False
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]


class EmulatedDevice(TorchFunctionMode):
    """Inside its `with` block, tensors can be made on `DEVICE`. `waits` counts by the line that had to wait."""

    def __init__(self) -> None:
        super().__init__()
        self.waits: Counter[str] = Counter()

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(function, "__name__", ""), dict(kwargs or {})
        if name == "_parse_to":
            return function(*args, **kwargs)
        if name == "_has_compatible_shallow_copy_type":  # So that a module which is moved gets new parameters.
            return isinstance(args[0], OnDevice) == isinstance(args[1], OnDevice)
        leaves = tree_leaves((args, kwargs))
        was_there = any(isinstance(one, OnDevice) for one in leaves)
        is_there = _ends_on_device(name, args, leaves, was_there)
        if was_there and name in ("numpy", "__array__"):
            raise TypeError("NumPy cannot read a tensor on the device")
        if _waits(name, args, kwargs, was_there, is_there):
            self.waits[_caller()] += 1
        args, kwargs = tree_map_only(torch.device, lambda _: torch.device("cpu"), (args, kwargs))
        result = function(*args, **kwargs)
        if isinstance(result, torch.Size) or not (was_there or is_there):
            return result
        return tree_map_only(Tensor, _on_device if is_there else _on_host, result)


def _on_device(tensor: Tensor) -> Tensor:
    return tensor if isinstance(tensor, OnDevice) else tensor.as_subclass(OnDevice)


def _on_host(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor).clone() if isinstance(tensor, OnDevice) else tensor


def _ends_on_device(name: str, args: Any, leaves: list[Any], was_there: bool) -> bool:
    """Return whether a call's result is on the device."""
    if named := [one for one in leaves if isinstance(one, torch.device) or (isinstance(one, str) and one == "cpu")]:
        return bool(named[0] == DEVICE)
    if name == "to" and isinstance(args[-1], Tensor) or name == "copy_":
        return isinstance(args[0 if name == "copy_" else -1], OnDevice)
    return was_there and name != "cpu"


def _waits(name: str, args: Any, kwargs: dict[str, Any], was_there: bool, is_there: bool) -> bool:
    """Return whether a call makes the host wait."""
    if name in _FROM_DATA or name in ("to", "cpu", "copy_"):
        source = args[1 if name in ("new_tensor", "copy_") else 0]
        return isinstance(source, OnDevice) != is_there and not (is_there and kwargs.get("non_blocking"))
    if name in ("__getitem__", "__setitem__") and was_there:
        indices = args[1] if isinstance(args[1], tuple) else (args[1],)
        is_fill = name == "__setitem__" and isinstance(args[2], int | float)
        return any(_index_waits(index, is_fill) for index in indices)
    is_search = name == "where" and len(args) == 1
    return was_there and (is_search or name in _READS | _SHAPED_BY_VALUES | _CHECKED_ON_HOST)


def _index_waits(index: Any, is_fill: bool) -> bool:
    """Return whether the index is a mask that must be counted, one number on the device, or an array on the host."""
    if isinstance(index, OnDevice):
        return not is_fill if index.dtype == torch.bool else index.ndim == 0
    return isinstance(index, list) or getattr(index, "ndim", 0) > 0


def _caller() -> str:
    """Return the innermost line of the two packages that is running."""
    frame: Any = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith((str(_ROOT / "restoration"), str(_ROOT / "osga_torch"))):
        frame = frame.f_back
    return f"{Path(frame.f_code.co_filename).relative_to(_ROOT)}:{frame.f_lineno}" if frame else "the caller"
