"""Where a photo is sharp, moved or out of focus, as the spotter sees it."""

from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration.choose.photo.blur.planes import shrink_to
from restoration.learned.spotter import CELL, LENGTHS, MOVED, ROUND, Spotter
from restoration.learned.weights import trained
from restoration.psf.shapes import Array

_FAINTEST_BLUR, _CLEAR_MOTION = 3, 7  # In the pixels that are read.
_UNLIKELY = 0.25
_BLANK_SAY = 0.05
_PLAIN = 0.03  # A cell whose values vary by this counts for half. In a blank one the spotter can only guess.


class Spots:
    def __init__(self, plane: Tensor, shrink: int, most_pixels: int) -> None:
        """Of a grey picture on [0, 1], read at a size that is at least `shrink` times smaller."""
        self.shrink = shrink = max(shrink, shrink_to(plane, most_pixels))
        self.cell, self._lengths = shrink * CELL, shrink * LENGTHS  # In the picture's own pixels.
        small = functional.avg_pool2d(plane[None, None].float(), shrink, ceil_mode=True)
        small = functional.pad(small, (0, -small.shape[3] % CELL, 0, -small.shape[2] % CELL), mode="replicate")
        with torch.autocast(plane.device.type, enabled=False):
            self.chances = trained(Spotter, plane.device)(small)[0].softmax(0).cpu().numpy()
        coarse = functional.avg_pool2d(small, CELL // 2)  # From afar, noise does not pass for structure.
        means, squares = (functional.avg_pool2d(one, 4, 2, 1, count_include_pad=False) for one in (coarse, coarse**2))
        variances = (squares - means**2)[0, 0].clamp(min=1e-9).cpu().numpy()
        self.structure = variances / (variances + _PLAIN**2)

    def _from(self, length: float, *kinds: slice) -> Array:
        """For each cell, the chance of a blur of these kinds that is at least so long."""
        steps = np.log(self._lengths[1:] / length) / np.log(LENGTHS[1] / LENGTHS[0])
        counted = np.append((steps[:-1] + 0.5).clip(0, 1), 1)  # The last stands for any longer one too.
        return np.sum([np.tensordot(counted, self.chances[kind], 1) for kind in kinds], 0)

    def moved(self, length: float) -> Array:
        return self._from(length, MOVED)

    def blurred(self, length: float) -> Array:
        return self._from(length, MOVED, ROUND)

    def smoothed(self, cells: Array) -> Array:
        """A blank cell takes after its neighbours."""
        say = self.structure + _BLANK_SAY
        return np.asarray(ndimage.gaussian_filter(cells * say, 1) / ndimage.gaussian_filter(say, 1))

    def share(self, cells: np.ndarray) -> float:
        """Of the picture's structure."""
        return float(np.average(cells, weights=self.structure))

    @cached_property
    def moved_share(self) -> float:
        return self.share(self.moved(_CLEAR_MOTION * self.shrink))

    @cached_property
    def doubt(self) -> Array:
        """For each cell: 0 if it is surely sharp, and more the likelier any blur is."""
        return (self.smoothed(self.blurred(_FAINTEST_BLUR * self.shrink)) - _UNLIKELY).clip(0)

    @property
    def sharp_share(self) -> float:
        return self.share(self.doubt == 0)
