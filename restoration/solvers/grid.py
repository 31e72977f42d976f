"""A blur problem laid on a periodic grid, where the blur and the differences are both diagonal under the FFT."""

import numpy as np
from torch import Tensor

from restoration.operators import fast_grid, on_grid, pad_edges, valid_origin
from restoration.problem import Problem


class PeriodicGrid:
    """The scene fills the grid's leading corner, and the observation the leading corner of its blur."""

    def __init__(self, problem: Problem, exact: bool = True) -> None:
        """Unless `exact`, a periodic problem too may be padded to a size that transforms fast."""
        assert problem.model is not None
        model, like = problem.model, problem.start
        self.scene = tuple(like.shape[1:])
        periodic = exact and model.boundary == "periodic" and model.psf.weights.size > 1
        self.shape = self.scene if periodic else fast_grid(self.scene)
        self.origin = valid_origin(model.psf) if model.boundary == "unknown" else model.psf.centre
        self.fourier = problem.backend.image.fourier(self.shape, like)
        self.blur = self.fourier.spectrum(on_grid(model.psf.weights, self.origin, self.shape, like))
        self.blur_power = self.blur.real.square().addcmul_(self.blur.imag, self.blur.imag)
        stencil = _laplacian(problem.variation.differences.weights)
        self.laplacian = self.fourier.spectrum(on_grid(stencil, (1, 1, 1), self.shape, like)).real.clamp(
            min=0
        )

    def padding(self, image: Tensor) -> list[tuple[int, int]]:
        return [(0, period - size) for period, size in zip(self.shape, image.shape[1:], strict=True)]

    def spread(self, image: Tensor) -> Tensor:
        """The image continued over the whole grid by its edge values."""
        return pad_edges(image, self.padding(image))


def _laplacian(weights: tuple[float, ...]) -> np.ndarray:
    """The stencil of ∇ᵀ∇."""
    stencil = np.zeros((3, 3, 3))
    for axis, weight in enumerate(weights, -len(weights)):
        np.moveaxis(stencil, axis, 0)[:, 1, 1] += weight**2 * np.array([-1, 2, -1])
    return stencil
