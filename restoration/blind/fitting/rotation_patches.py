"""Fits camera rotation in a large photo, which would lose the shape of its shake if it were reduced.

The kernel is known at one place, the anchor. Rotation changes it little near there, so the poses are fitted to 3×3
patches that move further out in stages.
"""

import itertools
import math
from collections.abc import Callable

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.blind.budget import CROP_STEP
from restoration.blind.evidence.grey import GreyImage, luma
from restoration.blind.fitting.alternation import COLD_WEIGHTS, Alternation, gradients_of, strongest_edges
from restoration.blind.fitting.geometry import CELLS
from restoration.blind.fitting.poses import Poses
from restoration.blind.fitting.pyramid import ROUNDS
from restoration.psf.field import Field
from restoration.psf.shapes import Array, convolved

_PATCH = 280  # Pixels. A patch of this side holds enough edges for a fit, and has nearly one kernel.
_FIRST_REACH = 350  # Pixels from the anchor. Rotation changes the kernel little within this distance.
_REACH_GROWTH = 1.7  # Ratio from one ring of patches to the next. The poses so far still roughly predict the next.
_EDGES = 0.02  # Fraction of a patch's pixels for each orientation. Only its strongest edges are reliable.


def _detail(image: Tensor) -> Array:
    """Return, for each position of a patch on a coarse grid, its mean gradient along the axis on which that is less."""
    small = luma(image[..., ::CROP_STEP, ::CROP_STEP])
    gradients = functional.avg_pool2d(gradients_of(small).abs(), _PATCH // CROP_STEP, 1)
    return gradients.amin(0).cpu().numpy()


def _corners(detail: Array, anchor: Array, reach: float) -> Array:
    """Return the corners of 3×3 patches spread around the anchor, each moved a little towards more detail."""
    spans = []
    for middle, size in zip((anchor - _PATCH / 2) / CROP_STEP, detail.shape, strict=True):
        edges = np.linspace(max(middle - reach / CROP_STEP, 0), min(middle + reach / CROP_STEP, size), 6).astype(int)
        spans.append(edges.reshape(-1, 2))
    corners = []
    for (top, bottom), (left, right) in itertools.product(*spans):
        if (part := detail[top:bottom, left:right]).size:
            corners.append(np.add(np.unravel_index(part.argmax(), part.shape), (top, left)))
    return CROP_STEP * np.array(corners)


def _refitted(poses: Poses, patches: list[Alternation], places: Array, lam: float) -> Poses:
    """Return the poses after one alternation on the patches, which lie at these places."""
    autos, descents = [], []
    for patch, psf in zip(patches, poses.kernels(places), strict=True):
        gradients = strongest_edges(gradients_of(patch.latent_image(psf, lam)), round(_EDGES * _PATCH**2))
        auto, cross = patch.correlations(gradients * patch.usable, psf)
        autos.append(auto)
        inner = slice(len(psf) - 1, len(auto))
        descents.append(cross - convolved(auto, psf)[inner, inner])
    energies = np.max(autos, (1, 2), keepdims=True) + 1e-20
    weights = 1 / (energies + energies.mean())  # No one busy patch may dominate.
    return poses.fitted(places, (autos * weights).astype(np.float32), (descents * weights).astype(np.float32))


def fit_rotation_outwards(
    image: Tensor, to_grey: Callable[[Tensor], GreyImage], poses: Poses, anchor: Array, backend: str
) -> Field | None:
    """Return the PSF field that grows from the poses at the (row, column) anchor, or None if it shows no rotation."""
    shape, detail = image.shape[2:], _detail(image)
    furthest = np.maximum(anchor, shape - anchor).max()
    reaches = np.geomspace(_FIRST_REACH, furthest, math.ceil(math.log(furthest / _FIRST_REACH, _REACH_GROWTH)) + 1)
    for done, reach in enumerate(reaches):
        progress.advance("finding the rotation", done, len(reaches))
        corners = _corners(detail, anchor, reach)
        places = corners + _PATCH / 2 - anchor
        poses = poses.on_grid(1, np.hypot(*places.T).max())
        crops = (image[..., top : top + _PATCH, left : left + _PATCH] for top, left in corners)
        patches = [Alternation(to_grey(crop), poses.side // 2, backend) for crop in crops]
        # If the L0 weight started lower, a path's ends would stay put. Only the last stage uses the two lowest.
        weights = np.geomspace(COLD_WEIGHTS[0], COLD_WEIGHTS[2], ROUNDS + 1)
        for lam in weights if done == len(reaches) - 1 else weights[:-2]:
            poses = _refitted(poses, patches, places, lam)
    return poses.field(shape, 2 * CELLS + 1, anchor) if poses.shows_rotation(shape, anchor) else None
