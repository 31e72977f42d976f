"""The raw image of a colour camera, whose pixels lie behind a 2×2 Bayer pattern of filters."""

import math
from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.model.problem import Model, Solution
from restoration.psf.kernel import Psf, normalised
from restoration.steps.base import Step

_FEWEST_CELLS = 256  # The pattern is looked for only in at least this many 2×2 cells.
_CONSISTENT = 0.7  # A contrast belongs to the pattern if it has the same sign in this share of the cells.


@dataclass(frozen=True)
class Mosaic(Step):
    """Restores the four colours of the pattern as four channels of half the size, and interleaves them again.

    The result is therefore still a mosaic, and can be demosaiced like the input. The steps after this one, and the
    solver, need the PSF that `on_colour_grid` gives.
    """

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[int, ...]]:
        return split_colours(values), values.shape[2:]

    def after(self, picture: Tensor, size: tuple[int, ...], solution: Solution | None) -> Tensor:
        return functional.pixel_shuffle(picture.transpose(0, 1), 2).transpose(0, 1)[..., : size[0], : size[1]]


def split_colours(mosaic: Tensor) -> Tensor:
    """Return a (1, 1, height, width) mosaic as four channels of half the size. An odd side is padded with NaN."""
    even = functional.pad(mosaic, (0, mosaic.shape[3] % 2, 0, mosaic.shape[2] % 2), value=math.nan)
    return functional.pixel_unshuffle(even, 2).transpose(0, 1).contiguous()


def on_colour_grid(psf: Psf) -> Psf:
    """Return the PSF between the pixels of one colour, which are every second pixel of the mosaic."""
    if psf.varies:
        return psf.enlarged(0.5)
    weights = psf.centred()
    top, left = (size // 2 % 2 for size in weights.shape)
    return normalised(weights[top::2, left::2]) if weights[top::2, left::2].sum() > 0 else psf.enlarged(0.5)


def on_mosaic_grid(psf: Psf) -> Psf:
    """Return the PSF at the mosaic's pixels, from the PSF at the pixels of one colour. It inverts `on_colour_grid`."""
    from scipy import ndimage  # SciPy is slow to import.

    weights = psf.centred()
    places = np.indices([2 * size - 1 for size in weights.shape]) / 2
    finer = ndimage.map_coordinates(weights, places, mode="grid-constant")
    return normalised(np.where(finer > 1e-9 * finer.max(), finer, 0))


def shows_mosaic(image: Tensor) -> bool:
    """Return whether the pixels of a grey image alternate in brightness as those of a Bayer pattern do.

    The pattern either makes a chequerboard, or makes both the rows and the columns alternate. A camera's stripes and an
    interlaced scan affect only one direction.
    """
    height, width = (size // 2 * 2 for size in image.shape[2:])
    if len(image) > 1 or height * width < 4 * _FEWEST_CELLS:
        return False
    cells = image[0, 0, :height, :width]
    # Second differences cancel a smooth gradient, whose first differences would have a consistent sign too.
    across = cells[:, 1:-1:2] * 2 - cells[:, :-2:2] - cells[:, 2::2]
    down = cells[1:-1:2] * 2 - cells[:-2:2] - cells[2::2]

    def is_consistent(contrast: Tensor) -> bool:
        positive, negative = int((contrast > 0).sum()), int((contrast < 0).sum())
        return max(positive, negative) > _CONSISTENT * max(int((~contrast.isnan()).sum()), _FEWEST_CELLS / 2)

    if is_consistent(across[::2] - across[1::2]):
        return True
    return all(map(is_consistent, (across[::2] + across[1::2], down[:, ::2] + down[:, 1::2])))
