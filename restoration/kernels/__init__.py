"""Selects the image kernels of the backend that osga_torch chooses: plain torch, Numba or Triton."""

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from osga_torch.kernels import VectorKernels, choose_backend, load_kernels, vector_kernels
from restoration.errors import InputError
from restoration.kernels.interface import ImageKernels


@dataclass(frozen=True)
class Backend:
    """A backend's name, with its kernels for images and for flat vectors."""

    name: str
    image: ImageKernels
    vector: VectorKernels


def select_backend(name: str, like: Tensor) -> Backend:
    """Return the named backend, or for "auto" the best one, for tensors of the device and type of `like`."""
    try:
        name = choose_backend(name, like, __name__)
    except ValueError as error:
        raise InputError(str(error)) from None
    return Backend(name, cast(ImageKernels, load_kernels(name, __name__)), vector_kernels(name))
