"""Where a photo is sharp, motion-blurred or defocused, according to the blur segmentation network."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration.blind.constants import TINY
from restoration.learned.blur_segmenter import CELL, LENGTHS, MOVED, ROUND, BlurSegmenter
from restoration.learned.weights import trained
from restoration.psf.shapes import Array

_VISIBLE_BLUR = 3  # Pixels as the network sees them. It is the shortest blur that the network tells from none.
_CLEAR_MOTION = 7  # Pixels as the network sees them. Fur and grass can pass for a shorter motion.
_UNLIKELY = 0.25  # Probability. A cell with less of any blur is taken to be sharp.
_FLAT = 0.03  # Standard deviation, of white. A cell this flat counts half, because the network can only guess there.


@dataclass(frozen=True, eq=False)
class Segmentation:
    """The blur of each cell of a grid over the picture."""

    reduction: int  # The network saw the picture at 1/reduction of its size.
    probabilities: Array  # (classes, rows, columns).
    structure: Array  # From 0 for a flat or missing cell to 1 for one with much detail.

    @property
    def cell(self) -> int:
        """Return a cell's side, in the picture's own pixels."""
        return self.reduction * CELL

    def motion(self, length: float) -> Array:
        """Return each cell's probability of a motion of at least `length` pixels, as the network sees them."""
        return self._at_least(length, MOVED)

    def defocus(self, length: float) -> Array:
        """Return each cell's probability of defocus of at least `length` pixels across, as the network sees them."""
        return self._at_least(length, ROUND)

    def blur(self, length: float) -> Array:
        """Return each cell's probability of any blur of at least `length` pixels, as the network sees them."""
        return self.motion(length) + self.defocus(length)

    def _at_least(self, length: float, kind: slice) -> Array:
        steps = np.log(LENGTHS[1:] / length) / np.log(LENGTHS[1] / LENGTHS[0])
        counted = np.append((steps[:-1] + 0.5).clip(0, 1), 1)  # The last class also stands for every longer blur.
        return np.tensordot(counted, self.probabilities[kind], 1)

    def smoothed(self, cells: Array) -> Array:
        """Return a value for each cell averaged with its neighbours', so that a flat cell takes after them."""
        weights = self.structure + _FLAT
        return np.asarray(ndimage.gaussian_filter(cells * weights, 1) / ndimage.gaussian_filter(weights, 1))

    def share(self, cells: np.ndarray) -> float:
        """Return the mean of a value for each cell, weighted by the cells' detail."""
        return float(np.average(cells, weights=self.structure))

    @cached_property
    def motion_share(self) -> float:
        """Return the fraction of the picture's detail that is clearly motion-blurred."""
        return self.share(self.motion(_CLEAR_MOTION))

    @cached_property
    def blur_mask(self) -> Array:
        """Return 0 for each cell that is surely sharp, and more the likelier any blur is there."""
        return (self.smoothed(self.blur(_VISIBLE_BLUR)) - _UNLIKELY).clip(0)

    @property
    def sharp_share(self) -> float:
        """Return the fraction of the picture's detail that is surely sharp."""
        return self.share(self.blur_mask == 0)


def segment_blur(plane: Tensor, known: Tensor, reduction: int) -> Segmentation:
    """Segment a (height, width) grey picture on [0, 1] at 1/reduction of its size. `known` is 0 where it is missing."""
    small = torch.stack([functional.avg_pool2d(one[None], reduction, ceil_mode=True) for one in (plane, known)])
    small, known = functional.pad(small, (0, -small.shape[3] % CELL, 0, -small.shape[2] % CELL), "replicate").split(1)
    with torch.autocast(plane.device.type, enabled=False):
        probabilities = trained(BlurSegmenter, plane.device)(small)[0].softmax(0).cpu().numpy()
    coarse = functional.avg_pool2d(small, CELL // 2)  # At this scale, noise does not pass for detail.
    means, squares = (functional.avg_pool2d(one, 4, 2, 1, count_include_pad=False) for one in (coarse, coarse**2))
    variances = ((squares - means**2) * functional.avg_pool2d(known, CELL))[0, 0].clamp(min=TINY).cpu().numpy()
    return Segmentation(reduction, probabilities, variances / (variances + _FLAT**2))
