"""Makes a solve independent of the autocast and inference modes that surround it."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_DEVICE_TYPES = ("cpu", "cuda", "mps", "xpu")


class _CopyInferenceTensors(TorchFunctionMode):
    """Replaces inference tensors by ordinary copies in each operation that autograd records, since it refuses them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _needs_gradient([*args, *kwargs.values()]):
            args, kwargs = _ordinary(args), {name: _ordinary(value) for name, value in kwargs.items()}
        return func(*args, **kwargs)


def _needs_gradient(value: Any) -> bool:
    if type(value) in (list, tuple):
        return any(map(_needs_gradient, value))
    return isinstance(value, Tensor) and value.requires_grad


def _ordinary(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_ordinary, value))
    return value.detach().clone() if isinstance(value, Tensor) and value.is_inference() else value


class CallerModes:
    """Remembers the modes in which a solve was started, in order to run the caller's function outside them."""

    def __init__(self) -> None:
        self._inference = torch.is_inference_mode_enabled()
        self.autocast = {
            device: torch.get_autocast_dtype(device) for device in _DEVICE_TYPES if torch.is_autocast_enabled(device)
        }
        self._has_run = self._needs_autocast = False

    def call(self, function: Callable[..., Any], *args: Any) -> Any:
        """Call the user's function in full precision, even if it holds tensors made under `inference_mode`.

        A function that mixes dtypes can only run under autocast. If its first call fails, it gets the caller's
        autocast back.
        """
        if not (self._inference or self.autocast):
            return function(*args)
        is_first, self._has_run = not self._has_run, True
        try:
            with contextlib.ExitStack() as stack:
                if self._inference:
                    stack.enter_context(_CopyInferenceTensors())
                for device, dtype in self.autocast.items() if self._needs_autocast else ():
                    stack.enter_context(torch.autocast(device, dtype))
                return function(*args)
        except RuntimeError as error:
            if not (is_first and self.autocast and "type" in str(error)):
                raise
        self._needs_autocast = True
        return self.call(function, *args)


@contextlib.contextmanager
def plain_torch() -> Iterator[CallerModes]:
    """Switch off inference mode, autocast and gradient recording, and yield the caller's modes."""
    modes = CallerModes()
    with contextlib.ExitStack() as stack:
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        for device in modes.autocast:
            stack.enter_context(torch.autocast(device, enabled=False))
        yield modes
