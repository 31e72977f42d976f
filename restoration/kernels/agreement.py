"""Compares a backend's image kernels with their plain twins. A GPU must pass this before it is used."""

import math
from typing import Any

import torch

from osga_torch.kernels.agreement import compare, sampler
from restoration import progress
from restoration.kernels import plain
from restoration.kernels.interface import Differences, LossKind


def check(kernels: Any, device: torch.device, dtype: torch.dtype, shape: tuple[int, ...] = (2, 3, 11, 19)) -> None:
    """Run the loss and TV kernels on random images, and raise if they differ from the plain ones."""
    progress.advance("compiling and checking the GPU's kernels", 0)
    random = sampler(device, dtype)
    x, observed, slope = random(*shape), random(*shape), random(*shape)
    observed[..., ::5] = math.nan
    x[..., :4, :4] = 0.5
    for kind in LossKind:
        compare(kernels, plain, "loss", x, observed, kind, 0.1)
    for differences in (
        Differences((0.5, 1.0, 0.8), True),
        Differences((0.7, 1.0), True),
        Differences((1.0, 1.0), False),
    ):
        compare(kernels, plain, "total_variation", x, differences, 0.3, 0.0, None)
        for smoothing in (0.0, 0.4):
            compare(kernels, plain, "total_variation", x, differences, 0.3, smoothing, slope)
