"""Finding a shake that rolls in a large photo, which would lose the shake's shape if it were shrunk.

The PSF is known at one place. Near it the roll changes little, so the poses are fitted to patches ever further out.
"""

import itertools
import math

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.choose.photo.blur import planes
from restoration.choose.photo.blur.poses import Shake
from restoration.choose.photo.blur.sharpening import Plane, slopes_of, strongest
from restoration.psf.field import Field
from restoration.psf.shapes import Array, convolved

_PATCH, _ACROSS, _STEP = 280, 3, 8  # A patch's side; the patches each way; and the step of their places.
_FIRST_REACH, _GROWTH = 350, 1.7  # Of the box in which the patches lie.
_LAMS, _FINAL_LAMS = (2e-2, 1e-2, 5e-3, 2e-3), (1e-3, 5e-4)  # If they start lower, a path's ends stay where they were.
_EDGES = 0.02  # A share of the pixels, for each direction.
_NODES = 17  # Along the longer side.


def _detail(image: Tensor) -> Array:
    """For each patch, by its corner: how steep it is in the direction in which it is less so."""
    small = planes.luma(image[..., ::_STEP, ::_STEP])
    slopes = functional.avg_pool2d(slopes_of(small).abs(), _PATCH // _STEP, 1)
    return slopes.amin(0).cpu().numpy()


def _corners(detail: Array, anchor: Array, reach: float) -> Array:
    """Of patches that are spread over the box round the anchor, each moved a little to where there is most detail."""
    spans = []
    for middle, size in zip((anchor - _PATCH / 2) / _STEP, detail.shape, strict=True):
        edges = np.linspace(max(middle - reach / _STEP, 0), min(middle + reach / _STEP, size), 2 * _ACROSS).astype(int)
        spans.append(edges.reshape(-1, 2))
    corners = []
    for (top, bottom), (left, right) in itertools.product(*spans):
        if (part := detail[top:bottom, left:right]).size:
            corners.append(np.add(np.unravel_index(part.argmax(), part.shape), (top, left)))
    return _STEP * np.array(corners)


def _refitted(shake: Shake, patches: list[Plane], places: Array, lam: float) -> Shake:
    autos, falls = [], []
    for patch, psf in zip(patches, shake.psfs(places), strict=True):
        slopes = strongest(slopes_of(patch.cartoon(psf, lam)), round(_EDGES * _PATCH**2))
        auto, cross = patch.correlations(slopes * patch.usable, psf)
        autos.append(auto)
        inner = slice(len(psf) - 1, len(auto))
        falls.append(cross - convolved(auto, psf)[inner, inner])
    energies = np.max(autos, (1, 2), keepdims=True) + 1e-20
    evening = 1 / (energies + energies.mean())  # One busy patch must not rule.
    return shake.fitted(places, (autos * evening).astype(np.float32), (falls * evening).astype(np.float32))


def follow_outwards(image: Tensor, can_clip: bool, shake: Shake, anchor: Array, backend: str) -> Field | None:
    """From the shake at the anchor, which is a (row, column). None if it shows no roll."""
    shape, detail = image.shape[2:], _detail(image)
    furthest = np.maximum(anchor, shape - anchor).max()
    reaches = np.geomspace(_FIRST_REACH, furthest, math.ceil(math.log(furthest / _FIRST_REACH, _GROWTH)) + 1)
    for done, reach in enumerate(reaches):
        progress.advance("finding the roll", done, len(reaches))
        corners = _corners(detail, anchor, reach)
        places = corners + _PATCH / 2 - anchor
        shake = shake.on_grid(1, np.hypot(*places.T).max())
        crops = (image[..., top : top + _PATCH, left : left + _PATCH] for top, left in corners)
        patches = [Plane(*planes.as_stored(crop, can_clip), shake.side // 2, backend) for crop in crops]
        for lam in _LAMS + _FINAL_LAMS if done == len(reaches) - 1 else _LAMS:
            shake = _refitted(shake, patches, places, lam)
    return shake.field(shape, _NODES, anchor) if shake.shows_roll(shape, anchor) else None
