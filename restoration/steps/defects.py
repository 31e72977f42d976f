"""Pixels of a measurement that hold no light from the scene: hot ones, and the zeros that pad a warped stack."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import any_missing
from restoration.arrays.noise import estimate_sigma, quantiles
from restoration.model.problem import Model, Problem
from restoration.psf.kernel import Psf
from restoration.steps.base import Step

_CLEAR_OF_NOISE = 6.0  # In σ.
_LEAST_SPREAD = 0.3  # With a PSF that lights a point's neighbours less than this, a hot pixel could be a point.
_ALLOWANCE = 0.4  # A hot pixel's neighbours have less than this share of the light that a point would give them.
_MOST_SUSPECTS = 200_000
_REACH, _MAD_TO_SIGMA = 2, 1.48
_MOST_STRAY_ZEROS, _LEAST_STEP = 0.2, 0.7
_WELL_SEEN = 0.1  # A voxel is, if this share of its light reaches pixels that are known.


@dataclass(frozen=True)
class Defects(Step):
    """They count as missing. Deep in a gap, where a regularizer would only smear what lies beside it, it fades."""

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, float]:
        values = without_hot_pixels(without_padding(values), model.psf)
        return values, quantiles(values, 0.5)[0]

    def after(self, picture: Tensor, background: float, problem: Problem | None) -> Tensor:
        if (
            problem is None
            or problem.model is None
            or not problem.model.psf.is_blur
            or not any_missing(problem.observed)
        ):
            return picture
        seen = problem.picture(problem.back_project((~problem.observed.isnan()).to(problem.observed.dtype)))
        return picture.sub_(background).mul_(seen.div_(_WELL_SEEN).clamp_(0, 1)).add_(background)


def _grown(region: Tensor) -> Tensor:
    """By one pixel each way, within each plane."""
    for axis in (2, 3):
        inner, wider = region.shape[axis] - 1, region.clone()
        wider.narrow(axis, 0, inner).logical_or_(region.narrow(axis, 1, inner))
        wider.narrow(axis, 1, inner).logical_or_(region.narrow(axis, 0, inner))
        region = wider
    return region


def without_padding(image: Tensor) -> Tensor:
    """NaN in the place of zeros, if they fill whole areas that end in a step. True darkness fades, and is speckled."""
    zero = image == 0
    areas = _grown(~_grown(~zero))
    if not areas.any():
        return image
    once = _grown(areas)
    twice = _grown(once)
    rim, further = image[once & ~areas], image[_grown(twice) & ~twice]
    if not len(further) or (further == 0).float().mean() > _MOST_STRAY_ZEROS:
        return image
    is_step = rim.nanmedian() > _LEAST_STEP * further.nanmedian() > 0
    is_noisy = estimate_sigma(image) > 0  # A drawing's black is meant.
    return image.masked_fill(zero, math.nan) if is_step and is_noisy else image


def _spread(weights: np.ndarray) -> float:
    """The light that a point gives its four neighbours, over what it gives its own pixel."""
    depth, row, column = np.unravel_index(weights.argmax(), weights.shape)
    plane = np.pad(weights[depth], 1)[row : row + 3, column : column + 3]
    return float(plane.ravel()[1::2].mean() / plane[1, 1])


def without_hot_pixels(image: Tensor, psf: Psf) -> Tensor:
    """NaN in the place of each pixel that stands out more sharply than anything seen through this PSF could."""
    spread = min(map(_spread, psf.each))
    if spread < _LEAST_SPREAD or min(image.shape[2:]) <= _REACH:
        return image
    padded = functional.pad(image, (_REACH,) * 4, mode="reflect")
    left, right = (padded[..., _REACH:-_REACH, _REACH + step : step - _REACH] for step in (-1, 1))
    sigma = estimate_sigma(image)
    suspects = (image - torch.fmin(left, right) > _CLEAR_OF_NOISE * sigma).nonzero()
    if len(suspects) > _MOST_SUSPECTS:
        excess = (image - (left + right) / 2)[*suspects.T].nan_to_num(0.0)
        suspects = suspects[excess.topk(_MOST_SUSPECTS).indices]
    side = 2 * _REACH + 1
    patches = padded.unfold(2, side, 1).unfold(3, side, 1)[*suspects.T]
    own, beside = patches[:, _REACH, _REACH], patches[:, 1:-1, 1:-1].flatten(1)[:, 1::2].nanmedian(1).values
    around = patches.flatten(1).nanmedian(1).values
    # Photon noise is larger where it is bright, so the neighbours' own scatter counts too.
    scatter = (patches.flatten(1) - around[:, None]).abs().nanmedian(1).values.mul(_MAD_TO_SIGMA).clamp(min=sigma)
    is_sharp = beside - around < _ALLOWANCE * spread * (own - around)
    hot = suspects[is_sharp & (own - beside > 2 * _CLEAR_OF_NOISE * scatter) & (scatter > 0)]
    if not len(hot):
        return image
    is_hot = torch.zeros_like(image, dtype=torch.bool).index_put_(tuple(hot.T), hot.new_ones((), dtype=torch.bool))
    # The fault is the camera's, so a pixel that is hot in most planes is hot where the scene hides that, too.
    return image.masked_fill(is_hot | (2 * is_hot.sum(1, keepdim=True) > image.shape[1]), math.nan)
