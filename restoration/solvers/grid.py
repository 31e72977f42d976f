"""A blur problem laid on a periodic grid, where the blur and the differences are both diagonal under the FFT."""

import functools
import math

from torch import Tensor

from restoration.model.operators import fast_grid, on_grid, pad_edges, valid_origin
from restoration.model.problem import Problem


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
        self._weights = problem.regularizer.weights

    @functools.cached_property
    def laplacian(self) -> Tensor:
        """The eigenvalues of ∇ᵀ∇."""
        depth, height, width = (
            (2 * weight * (math.pi * frequency).sin()).square()
            for weight, frequency in zip((0.0, 0.0, *self._weights)[-3:], self.fourier.frequencies(), strict=True)
        )
        return depth + height + width

    def padding(self, image: Tensor) -> list[tuple[int, int]]:
        return [(0, period - size) for period, size in zip(self.shape, image.shape[1:], strict=True)]

    def spread(self, image: Tensor) -> Tensor:
        """The image continued over the whole grid by its edge values."""
        return pad_edges(image, self.padding(image))
