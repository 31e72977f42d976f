"""Simulated blur."""

from typing import Any

import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_float, like_input
from restoration.errors import check_choice
from restoration.kernels import select_backend
from restoration.model.operators import blur_operator
from restoration.options import BOUNDARIES
from restoration.psf.kernel import Psf, make_psf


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
    blurred, kernels = torch.empty_like(planes), select_backend(backend, values.device).image
    blur_operator(psf, "periodic" if boundary == "periodic" else "reflect", kernels, planes).forward(planes, blurred)
    return layout.join(blurred)
