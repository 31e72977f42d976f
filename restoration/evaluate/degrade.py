"""Simulated blur and noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_tracked, like_input, needs_gradients
from restoration.errors import InputError, check_choice, warn
from restoration.kernels import select_backend
from restoration.model.autograd import Linear, blurred_by
from restoration.model.losses import NOISES
from restoration.model.operators import blur_operator
from restoration.options import BOUNDARIES
from restoration.psf.given import make_psf
from restoration.psf.kernel import Psf


def blur(
    image: Any, psf: Any, boundary: str = "reflect", backend: str = "auto", channel_axis: int | None = None
) -> Any:
    """Return a blurred copy of the same shape. To keep that shape, the `unknown` boundary reflects the image."""
    check_choice("boundary", boundary, BOUNDARIES)
    given, psf, values = psf, make_psf(psf), as_tracked(image)
    layout = Layout.of(tuple(values.shape), psf.rank, channel_axis)
    if isinstance(given, Tensor) and needs_gradients(given):
        rule = "periodic" if boundary == "periodic" else "reflect"
        return layout.join(blurred_by(layout.split(values).flatten(0, 1), given, psf.margins, rule))
    if needs_gradients(given):
        warn("no gradients reach the PSFs of a field, with or without differentiable=True; detach them")
    return like_input(blur_in_layout(values, layout, psf, boundary, backend), image)


def blur_in_layout(values: Tensor, layout: Layout, psf: Psf, boundary: str, backend: str = "auto") -> Tensor:
    """Return the values blurred along the layout's spatial axes. Gradients flow to the values."""
    planes = layout.split(values).flatten(0, 1)
    rule = "periodic" if boundary == "periodic" else "reflect"
    operator = blur_operator(psf, rule, select_backend(backend, values).image, planes.detach())

    def applied(apply: Callable[[Tensor, Tensor], None], x: Tensor) -> Tensor:
        apply(x, out := torch.empty_like(x))
        return out

    return layout.join(Linear.apply(planes, partial(applied, operator.forward), partial(applied, operator.adjoint)))


def add_noise(image: Tensor, kind: str, level: float, generator: torch.Generator | None = None) -> Tensor:
    """Return the image with simulated noise.

    `level` is σ for `gaussian`, the share of pixels that are hit for `salt-pepper`, and the number of photons at the
    value 1 for `poisson`.
    """
    check_choice("noise", kind, NOISES)
    check_level(kind, level)
    # Random numbers are drawn on the CPU, so that a seed gives the same noise on every device.
    if kind == "poisson":
        if needs_gradients(image):
            warn("photon noise has no gradient, even with differentiable=True; detach the image, or add gaussian noise")
        return torch.poisson(image.detach().cpu().clamp(min=0) * level, generator).to(image) / level
    if kind == "gaussian":
        return image + level * torch.randn(image.shape, generator=generator, device="cpu").to(image)
    draw = torch.rand(image.shape, generator=generator, device="cpu").to(image.device)
    return torch.where(draw < level, (draw < level / 2).to(image.dtype), image)


def check_level(kind: str, level: float) -> None:
    """Raise `InputError` unless the level makes sense for that kind of noise."""
    if not 0 <= level < math.inf or (kind == "salt-pepper" and level > 1) or (kind == "poisson" and level == 0):
        allowed = {"gaussian": "at least 0", "salt-pepper": "from 0 to 1", "poisson": "positive"}[kind]
        raise InputError(f"the level of {kind} noise must be {allowed}, not {level}")
