"""Chooses among plain torch (any device), Numba (CPU) and Triton (CUDA) kernels."""

import functools
import importlib
import importlib.util
import os
import warnings
from typing import Any, Protocol, cast

import torch
from torch import Tensor

from osga_torch.box import Box, working_dtype

_MODULES = {"torch": "plain", "numba": "cpu", "triton": "cuda"}
BACKENDS = ("auto", *_MODULES)
_SHORT_VECTOR = 4096  # Up to this length a pass runs on one thread anyway.


class VectorKernels(Protocol):
    """The passes over the vectors of one problem in a box. plain.py documents each of them."""

    def split(self, centre: Tensor, h: Tensor, t: float, box: Box) -> list[float]: ...

    def move(self, out: Tensor, base: Tensor, alpha: float, centre: Tensor, h: Tensor, t: float, box: Box) -> None: ...

    def mix(
        self, g: Tensor, h: Tensor, x: Tensor, centre: Tensor, alpha: float, mu: float, t: float, box: Box
    ) -> list[float]: ...

    def chord(self, x: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> list[float]: ...

    def checksum(self, x: Tensor) -> float: ...


def choose_backend(backend: str, like: Tensor, package: str = __name__) -> str:
    """Return the backend that will run the kernels of `package` on tensors of that device and precision."""
    device = like.device
    if backend not in BACKENDS:
        raise ValueError(f"unknown backend {backend!r}; choose from {', '.join(BACKENDS)}")
    if backend == "auto":
        has_triton = device.type == "cuda" and importlib.util.find_spec("triton") is not None
        backend = "numba" if device.type == "cpu" else "triton" if has_triton else "torch"
    if backend == "numba" and device.type != "cpu":
        raise ValueError(f"the numba backend runs on the CPU, but the data is on {device}")
    if backend == "triton":
        if device.type != "cuda" and os.environ.get("TRITON_INTERPRET") != "1":
            raise ValueError(f"the triton backend runs on CUDA, but the data is on {device}")
        if not all(_triton_works(name, device, working_dtype(like.dtype)) for name in (__name__, package)):
            return "torch"
    return backend


def load_kernels(backend: str, package: str) -> object:
    """Return the module of `package` that holds the backend's kernels."""
    return importlib.import_module(f"{package}.{_MODULES[backend]}")


def vector_kernels(backend: str) -> VectorKernels:
    """Return the backend's passes over vectors of any length."""
    return cast(VectorKernels, load_kernels(backend, __name__))


@functools.cache
def _triton_works(package: str, device: torch.device, dtype: torch.dtype) -> bool:
    """Return whether the package's Triton kernels agree with their plain twins on this device, and warn if not."""
    try:
        importlib.import_module(f"{package}.agreement").check(load_kernels("triton", package), device, dtype)
    except Exception as error:  # A missing compiler, an old driver and a wrong result all mean the same here.
        warnings.warn(f"the Triton kernels failed their check on {device}; using plain torch: {error}", stacklevel=2)
        return False
    return True


def optimizer_kernels(like: Tensor, length: int, is_distributed: bool) -> VectorKernels:
    """Return the fastest kernels for one run of the optimizer on vectors of that length, device and dtype."""
    if like.device.type == "cpu" and length <= _SHORT_VECTOR and not is_distributed:
        return importlib.import_module(f"{__name__}.cpu_short").ShortVectorKernels()
    return vector_kernels(choose_backend("auto", like))


def curvature_kernels(kernels: VectorKernels, device: torch.device) -> Any:
    """Return the quasi-Newton passes that go with these vector kernels. plain_curvature.py documents them.

    On a GPU they are matrix products, which need no fusing.
    """
    if hasattr(kernels, "newton_step"):
        return kernels
    return importlib.import_module(f"{__name__}.{'cpu' if device.type == 'cpu' else 'plain'}_curvature")
