"""Saturated highlights, such as lamps and lit signs, whose whole light streak is clipped.

Blur does not dim such a highlight, but dilates it by the PSF's path. It is therefore eroded by that path again: a point
is only as bright as the dimmest part of its own streak.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.arrays.soft_masks import feathered, grown, ramp
from restoration.model.problem import Model, Solution
from restoration.psf.kernel import Psf
from restoration.steps.base import Step

_CORE = 0.4  # The PSF's path is where it has at least this share of its peak.
_SAMPLES = 30  # The photo is read at this many places along that path.
_RANK = 4  # The fourth dimmest sample is taken. The PSF is never exact, and the dimmest would erase small highlights.
_HIGHLIGHT = 0.8  # The mean of a highlight's channels is above this share of white.
# The eroded photo fades in over these shares of white: in its own brightest channel, and in the photo's darkest.
_GLOW, _STREAK = (0.35, 0.65), (0.7, 0.9)
_FEATHER = 4  # The radius in pixels over which the correction fades out.
_AT_ONCE = 1 << 16  # This many pixels are eroded at a time, to limit the memory.


@dataclass(frozen=True)
class Glare(Step):
    """Replaces the solution round saturated highlights with the photo eroded by the PSF's path."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, tuple[Tensor, Psf]]:
        return values, (values, model.psf)

    def after(self, picture: Tensor, kept: tuple[Tensor, Psf], solution: Solution | None) -> Tensor:
        photo, psf = fill_missing(kept[0]), kept[1]
        reach = max(psf.shape) // 2
        is_wanted = grown(_is_highlight(photo), 3 * reach + 2 * _FEATHER) > 0
        eroded = _eroded(photo, _along_path(psf, photo.device), is_wanted)
        is_near = feathered(grown(_is_highlight(eroded), 2 * reach), _FEATHER)
        # A solver leaves halos and blots beside a highlight. They lie outside the range of these two images.
        corrected = picture.clamp(eroded.minimum(photo), eroded.maximum(photo))
        corrected.lerp_(eroded, ramp(feathered(eroded.amax(0, keepdim=True), _FEATHER - 1), *_GLOW))
        corrected.lerp_(eroded, feathered(grown(ramp(photo.amin(0, keepdim=True), *_STREAK), 1), 1))
        return picture.lerp_(corrected, is_near)


def _is_highlight(image: Tensor) -> Tensor:
    return (image.mean(0, keepdim=True) > _HIGHLIGHT).to(image)


def _along_path(psf: Psf, device: torch.device) -> Tensor:
    """Return (2, samples) offsets, down and to the right, at which the PSF puts a point's light."""
    places = np.argwhere(psf.weights[0] >= _CORE * psf.weights.max()) - psf.centre[1:]
    return torch.as_tensor(places[np.linspace(0, len(places) - 1, _SAMPLES).round().astype(int)].T, device=device)


def _eroded(photo: Tensor, offsets: Tensor, is_wanted: Tensor) -> Tensor:
    """Return the photo with a rank filter over the offsets applied where `is_wanted` is true."""
    eroded, (height, width) = photo.clone(), photo.shape[2:]
    for places in is_wanted[0, 0].nonzero().split(_AT_ONCE):
        rows, columns = places.T[..., None] + offsets[:, None]
        samples = photo[:, 0, rows.clamp_(0, height - 1), columns.clamp_(0, width - 1)]
        eroded[:, 0, places[:, 0], places[:, 1]] = samples.kthvalue(_RANK).values
    return eroded
