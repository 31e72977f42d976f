"""Simulated blur and noise."""

import math
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_float, like_input
from restoration.errors import InputError, check_choice
from restoration.kernels import select_backend
from restoration.model.losses import NOISES
from restoration.model.operators import blur_operator
from restoration.options import BOUNDARIES
from restoration.psf.given import make_psf
from restoration.psf.kernel import Psf


def blur(
    image: Any, psf: Any, boundary: str = "reflect", backend: str = "auto", channel_axis: int | None = None
) -> Any:
    """A blurred copy of the same shape. To keep that shape, `unknown` takes the scene to be reflected."""
    check_choice("boundary", boundary, BOUNDARIES)
    psf, values = make_psf(psf), as_float(image)
    layout = Layout.of(tuple(values.shape), psf.rank, channel_axis)
    return like_input(blur_in_layout(values, layout, psf, boundary, backend), image)


def blur_in_layout(values: Tensor, layout: Layout, psf: Psf, boundary: str, backend: str = "auto") -> Tensor:
    planes = layout.split(values).flatten(0, 1)
    blurred, kernels = torch.empty_like(planes), select_backend(backend, values).image
    blur_operator(psf, "periodic" if boundary == "periodic" else "reflect", kernels, planes).forward(planes, blurred)
    return layout.join(blurred)


def add_noise(image: Tensor, kind: str, level: float, generator: torch.Generator | None = None) -> Tensor:
    """`level` is σ for `gaussian`, the share of pixels hit for `salt-pepper`, the photons at 1 for `poisson`."""
    check_choice("noise", kind, NOISES)
    check_level(kind, level)
    # Drawn on the CPU, so that a seed means the same on every device.
    if kind == "poisson":
        return torch.poisson(image.cpu().clamp(min=0) * level, generator).to(image) / level
    if kind == "gaussian":
        return image + level * torch.randn(image.shape, generator=generator, device="cpu").to(image)
    draw = torch.rand(image.shape, generator=generator, device="cpu").to(image.device)
    return torch.where(draw < level, (draw < level / 2).to(image.dtype), image)


def check_level(kind: str, level: float) -> None:
    if not 0 <= level < math.inf or (kind == "salt-pepper" and level > 1) or (kind == "poisson" and level == 0):
        allowed = {"gaussian": "at least 0", "salt-pepper": "from 0 to 1", "poisson": "positive"}[kind]
        raise InputError(f"the level of {kind} noise must be {allowed}, not {level}")
