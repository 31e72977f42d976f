"""Dark halos beside bright edges, which a PSF that is slightly wrong leaves in a deconvolution of linear values.

The bright side of an edge holds nearly all the light, so a small error in it turns the dark side black. A real dark
line leaves a valley, a dip between brighter pixels, in the blurred photo. A halo does not.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import block_means
from restoration.arrays.soft_masks import grown
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step

_CELLS = 4  # Count across the blur's radius. The photo has no finer detail, so it is examined in cells.
_EDGE_HEIGHT = 0.15  # Fraction of white. Beside an edge of this height, half of a halo is removed.
_VALLEY_WEIGHT = 2  # Ratio. This multiple of a nearby valley's depth is subtracted from an edge's height.


@dataclass(frozen=True)
class DarkHalos(Step):
    """Keeps the result beside a bright edge from falling below the darkest value that the photo has nearby."""

    radius: int  # Of the blur, in pixels.
    corner: Sequence[int] = (0, 0)  # Where the image's first pixel lies in its cell, so that tiles share one grid.

    @property
    def context(self) -> int:
        return 5 * self.radius + 2 * self._cell

    def within(self, window: Sequence[slice]) -> "DarkHalos":
        corner = ((start + part.start) % self._cell for start, part in zip(self.corner, window[1:], strict=True))
        return DarkHalos(self.radius, tuple(corner))

    def reduced(self, shrink: int) -> "DarkHalos":
        return DarkHalos(self.radius // shrink)

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, Tensor]:
        top, left = self.corner
        on_grid = functional.pad(values, (left, 0, top, 0), "replicate") if top or left else values
        return values, block_means(on_grid, self._cell, ceil_mode=True).nan_to_num(0.0)

    def after(self, picture: Tensor, cells: Tensor, solution: Solution | None) -> Tensor:
        reach = self.radius // self._cell
        darkest, brightest = -grown(-cells, reach), grown(cells, reach)
        valleys = grown(-grown(-grown(brightest, reach), 2 * reach) - cells, reach // 2)
        edges = (brightest - darkest - _VALLEY_WEIGHT * valleys).clamp_(min=0).square_()
        shares = edges / (edges + _EDGE_HEIGHT**2)
        for plane, *coarse in zip(picture.split(1), darkest.split(1), shares.split(1), strict=True):
            floor, share = (self._enlarged(one, plane) for one in coarse)
            plane.addcmul_(floor.sub_(plane).clamp_(min=0), share)
        return picture

    @property
    def _cell(self) -> int:
        return max(self.radius // _CELLS, 2)

    def _enlarged(self, cells: Tensor, like: Tensor) -> Tensor:
        (top, left), (height, width) = self.corner, like.shape[2:]
        enlarged = functional.interpolate(cells, scale_factor=self._cell, mode="bilinear")
        return enlarged[..., top : top + height, left : left + width]
