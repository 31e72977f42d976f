"""Compares a backend's vector kernels with their plain twins. A GPU must pass this before it is used."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from osga_torch.box import Box
from osga_torch.kernels import plain


def sampler(device: torch.device, dtype: torch.dtype) -> Callable[..., Tensor]:
    """Return a function that makes tensors of seeded values in [0, 1), and leaves the global generator alone."""
    generator = torch.Generator().manual_seed(0)
    return lambda *shape: torch.rand(shape, generator=generator, dtype=dtype, device="cpu").to(device)


def compare(kernels: Any, twins: Any, name: str, *arguments: Any) -> None:
    """Assert that a kernel and its twin return the same result, and leave the same values in their arguments."""
    outcomes = []
    for module in (kernels, twins):
        own = [value.clone() if isinstance(value, Tensor) else value for value in arguments]
        outcomes.append([getattr(module, name)(*own), *(value for value in own if isinstance(value, Tensor))])
    tolerance = 200 * torch.finfo(outcomes[0][1].dtype).eps
    torch.testing.assert_close(
        outcomes[0], outcomes[1], rtol=tolerance, atol=tolerance, equal_nan=True, msg=lambda text: f"{name}: {text}"
    )


def check(kernels: Any, device: torch.device, dtype: torch.dtype, size: int = 1500) -> None:
    """Assert that all of a backend's vector kernels agree with their plain twins."""
    random = sampler(device, dtype)
    centre, x, h, g = random(size), random(size), random(size) - 0.3, random(size)
    h[::7] = 0
    for box in (Box(0.0, 1.0), Box(0.0, math.inf), Box(centre - random(size), centre + random(size))):
        for t in (0.7, math.inf):
            compare(kernels, plain, "split", centre, h, t, box)
        compare(kernels, plain, "move", g, x, 0.3, centre, h, 0.7, box)
        compare(kernels, plain, "mix", g, h, x * 2, centre, 0.3, 0.1, 0.7, box)
    compare(kernels, plain, "chord", x * 2, g, centre, h)
