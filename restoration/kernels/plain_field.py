"""A spatially varying blur, computed node by node. This is the definition, for any device and any number of axes.

A node is a place where the PSF is given. Its tent is its weight, which falls linearly to 0 at the next nodes.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from restoration.arrays.transfers import uploaded
from restoration.kernels.interface import Fourier, Shape, fast_length


class _Run(NamedTuple):
    """A stretch of the scene, along one axis, over which one node's tent is not zero."""

    node: int
    scene: slice
    tent: Tensor
    length: int  # The least FFT length that its blur needs.
    blurred: slice  # The part of its blur that lies within the image.
    seen: slice  # Where that part lies in the image.


def _runs(places: np.ndarray, reach: int, like: Tensor) -> Iterator[_Run]:
    for node in range(int(places.min()), int(np.ceil(places.max())) + 1):
        tent = np.maximum(1 - np.abs(places - node), 0)
        for start, stop in np.flatnonzero(np.diff(np.pad(tent > 0, 1))).reshape(-1, 2).tolist():
            first, end = max(start - reach, 0), min(stop, len(places) - reach)
            blurred = slice(first - start + reach, end - start + reach)
            # The FFT may wrap round onto the part of the blur that lies outside the image.
            length = max(stop - start + reach - blurred.start, blurred.stop, stop - start)
            own = uploaded(tent[start:stop], like)
            yield _Run(node, slice(start, stop), own, length, blurred, slice(first, end))


class NodeByNode:
    """Computes Σⱼ kⱼ ∗ (wⱼ·scene) for PSFs kⱼ and tents wⱼ, at those pixels that depend on the scene alone."""

    def __init__(
        self, nodes: np.ndarray, places: Sequence[np.ndarray], like: Tensor, fourier: Callable[[Shape, Tensor], Fourier]
    ) -> None:
        """Prepare the blur for (planes, rows, columns, depth, height, width) PSFs.

        `places` gives the position of each pixel of the scene along each axis, in units of the nodes' spacing.
        """
        sizes, psfs, self._pieces = nodes.shape[3:], uploaded(nodes, like), []
        transforms: dict[Shape, Fourier] = {}
        for runs in itertools.product(*(_runs(one, size - 1, like) for one, size in zip(places, sizes, strict=True))):
            grid = tuple(fast_length(max(run.length, size)) for run, size in zip(runs, sizes, strict=True))
            if grid not in transforms:
                transforms[grid] = fourier(grid, like)
            kernel = like.new_zeros(grid)
            kernel[tuple(map(slice, sizes))] = psfs[tuple(run.node for run in runs)]
            kernel = kernel.roll([-run.blurred.start for run in runs], (0, 1, 2))
            self._pieces.append((runs, transforms[grid], transforms[grid].spectrum(kernel)))

    def forward(self, x: Tensor, out: Tensor) -> None:
        out.zero_()
        for runs, fourier, spectrum in self._pieces:
            seen = out[:, *(run.seen for run in runs)]
            blurred = seen.new_empty(seen.shape)
            fourier.filter(_times_tents(x[:, *(run.scene for run in runs)], runs).contiguous(), spectrum, blurred)
            seen += blurred

    def adjoint(self, r: Tensor, out: Tensor) -> None:
        out.zero_()
        for runs, fourier, spectrum in self._pieces:
            scene = out[:, *(run.scene for run in runs)]
            gathered = scene.new_empty(scene.shape)
            fourier.filter(r[:, *(run.seen for run in runs)].contiguous(), spectrum, gathered, conjugate=True)
            scene += _times_tents(gathered, runs)


def _times_tents(values: Tensor, runs: Sequence[_Run]) -> Tensor:
    planes, rows, columns = (run.tent for run in runs)
    return (values * (planes[:, None, None] * rows[:, None])).mul_(columns)
