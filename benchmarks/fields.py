"""Measures the time and memory of a PSF field, relative to those of one PSF."""

from typing import Any

import numpy as np
import torch

from benchmarks.report import peak_memory, seconds, show
from restoration import PsfField
from restoration.kernels import select_backend
from restoration.model.operators import blur_operator
from restoration.psf.given import make_psf

_SHAPE, _SIDE = (3000, 4000), 31


def _cost(psf: Any, device: str) -> tuple[float, int]:
    """Return the mean seconds of one forward or adjoint blur, and the peak bytes, which include both images."""

    def build() -> tuple[Any, torch.Tensor, torch.Tensor]:
        y = torch.rand(1, 1, *_SHAPE, device=device)
        x = torch.rand(1, 1, *(size + _SIDE - 1 for size in _SHAPE), device=device)
        operator = blur_operator(make_psf(psf), "unknown", select_backend("auto", y).image, y)
        operator.forward(x, y)
        return operator, x, y

    operator, x, y = build()
    elapsed = seconds(lambda: (operator.forward(x, y), operator.adjoint(y, x), x[0, 0, 0, 0].item()), 2)
    return elapsed / 2, peak_memory(build)


def cost(device: str = "cpu") -> None:
    rng = np.random.default_rng(0)
    elapsed, memory = _cost(rng.random((_SIDE, _SIDE)), device)
    rows = []
    for nodes in ((2, 2), (6, 8), (18, 24), (48, 64)):
        own = _cost(PsfField(rng.random((*nodes, _SIDE, _SIDE))), device)
        rows.append([f"{nodes[1]}×{nodes[0]}", _SHAPE[1] // (nodes[1] - 1), own[0] / elapsed, own[1] / memory])
    show("A field of 31-pixel PSFs at 12 megapixels, over one PSF", ["nodes", "cell", "time", "host memory"], rows)
