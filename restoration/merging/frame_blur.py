"""One frame's blur as an operator, and the tents over which its kernels hold.

Kernels are (rows, columns, height, width) tensors with odd sides, one for each node of a `PsfField`.
"""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from restoration.kernels import select_backend
from restoration.model.operators import blur_operator, interior, pad_edges
from restoration.psf.field import PsfField, as_field
from restoration.psf.kernel import Psf


def as_psf(kernels: Tensor) -> Psf:
    """Return the kernels in the form that the solvers take."""
    field = as_field(PsfField(kernels))
    return field if field.varies else field.at_centre()


class FrameBlur:
    """The blur by a grid of kernels, on images that are continued past their edges by their last pixels."""

    def __init__(self, kernels: Tensor, like: Tensor, backend: str) -> None:
        self.psf = as_psf(kernels)
        self._operator = blur_operator(self.psf, "unknown", select_backend(backend, like).image, like)

    def forward(self, scene: Tensor) -> Tensor:
        """Return the blurred scene."""
        blurred = torch.empty_like(scene)
        self._operator.forward(pad_edges(scene, self.psf.margins), blurred)
        return blurred

    def adjoint(self, residual: Tensor) -> Tensor:
        """Return the residual correlated with the kernels."""
        scene = pad_edges(residual, self.psf.margins)
        self._operator.adjoint(residual, scene)
        return interior(scene, self.psf.margins)

    def without_border_(self, image: Tensor) -> Tensor:
        """Return the image with NaN written where the blur draws much on the unknown scene past its edges."""
        for axis, (before, after) in enumerate(self.psf.margins[1:], 2):
            image.narrow(axis, 0, before * 3 // 4).fill_(torch.nan)
            image.narrow(axis, image.shape[axis] - after * 3 // 4, after * 3 // 4).fill_(torch.nan)
        return image


def tents(
    nodes: tuple[int, ...], shape: tuple[int, ...], reach: float = torch.inf
) -> Iterator[tuple[slice, slice, Tensor]]:
    """Yield each node's rows, columns and weights in an image of that (height, width), row by row.

    The weights fall linearly to 0 at the next nodes, or `reach` pixels away if that is nearer.
    """

    def along(count: int, size: int) -> list[tuple[slice, Tensor]]:
        if count == 1:
            return [(slice(0, size), torch.ones(size, device="cpu"))]
        spacing, pixels, spans = (size - 1) / (count - 1), torch.arange(size, device="cpu"), []
        for node in range(count):
            weights = 1 - (pixels - node * spacing).abs() / min(spacing, reach)
            first, last = (weights > 0).nonzero()[[0, -1], 0].tolist()
            spans.append((slice(first, last + 1), weights[first : last + 1]))
        return spans

    for (rows, down), (columns, across) in itertools.product(*map(along, nodes, shape)):
        yield rows, columns, down[:, None] * across


def wrapped(kernels: Tensor, grid: list[int]) -> Tensor:
    """Return the kernels on a periodic grid, with their centres at index 0."""
    height, width = kernels.shape[-2:]
    padded = torch.nn.functional.pad(kernels, (0, grid[1] - width, 0, grid[0] - height))
    return padded.roll((-(height // 2), -(width // 2)), (-2, -1))


def unwrapped(periodic: Tensor, radii: list[int]) -> Tensor:
    """Return the part of a periodic grid within those radii of index 0. This undoes `wrapped`."""
    return periodic.roll(radii, (-2, -1))[..., : 2 * radii[0] + 1, : 2 * radii[1] + 1]
