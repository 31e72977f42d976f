"""Lamps and lit signs, which are so bright that the whole of their trail is clipped.

A blur does not dim such a thing, but widens it by the PSF's path. So it is narrowed again by that path: a point is only
as bright as the dimmest part of its own trail.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.arrays.soft_masks import feathered, grown, ramp
from restoration.model.problem import Model, Problem
from restoration.psf.kernel import Psf
from restoration.steps.base import Step

_CORE, _SAMPLES = 0.4, 30  # The part of the PSF that has this share of its peak is read at so many places.
_RANK = 4  # Of the dimmest that counts. The PSF is never quite right, and the very dimmest would put small lamps out.
_LAMP, _GLOW, _TRAIL = 0.8, (0.35, 0.65), (0.7, 0.9)  # Of white: in the mean, the brightest and the darkest channel.
_FEATHER, _AT_ONCE = 4, 1 << 16


@dataclass(frozen=True)
class Glare(Step):
    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Psf]]:
        return values, (values, model.psf)

    def after(self, picture: Tensor, kept: tuple[Tensor, Psf], problem: Problem | None) -> Tensor:
        photo, psf = fill_missing(kept[0]), kept[1]
        reach = max(psf.shape) // 2
        is_wanted = grown(_is_lamp(photo), 3 * reach + 2 * _FEATHER) > 0
        narrowed = _narrowed(photo, _along_path(psf, photo.device), is_wanted)
        is_near = feathered(grown(_is_lamp(narrowed), 2 * reach), _FEATHER)
        # Beside it, a solver leaves dark halos and bright blots, which lie outside these two; and rings in its glow.
        mended = picture.clamp(narrowed.minimum(photo), narrowed.maximum(photo))
        mended.lerp_(narrowed, ramp(feathered(narrowed.amax(0, keepdim=True), _FEATHER - 1), *_GLOW))
        mended.lerp_(narrowed, feathered(grown(ramp(photo.amin(0, keepdim=True), *_TRAIL), 1), 1))
        return picture.lerp_(mended, is_near)


def _is_lamp(image: Tensor) -> Tensor:
    return (image.mean(0, keepdim=True) > _LAMP).to(image)


def _along_path(psf: Psf, device: torch.device) -> Tensor:
    """(2, samples): where a point's light falls, down and to the right of it."""
    places = np.argwhere(psf.weights[0] >= _CORE * psf.weights.max()) - psf.centre[1:]
    return torch.as_tensor(places[np.linspace(0, len(places) - 1, _SAMPLES).round().astype(int)].T, device=device)


def _narrowed(photo: Tensor, offsets: Tensor, is_wanted: Tensor) -> Tensor:
    """Where it is not wanted, the photo."""
    narrowed, (height, width) = photo.clone(), photo.shape[2:]
    for places in is_wanted[0, 0].nonzero().split(_AT_ONCE):
        rows, columns = places.T[..., None] + offsets[:, None]
        trails = photo[:, 0, rows.clamp_(0, height - 1), columns.clamp_(0, width - 1)]
        narrowed[:, 0, places[:, 0], places[:, 1]] = trails.kthvalue(_RANK).values
    return narrowed
