"""Cheap first guesses at the sharp image."""

import torch
from torch import Tensor
from torch.nn import functional


def any_missing(image: Tensor) -> bool:
    return bool(image.sum().isnan())


def fill_missing(image: Tensor) -> Tensor:
    """Replace each NaN by the mean of its known neighbours, going to coarser grids where it has none."""
    if not any_missing(image):
        return image
    if max(image.shape[1:]) == 1:
        return image.nan_to_num(0.0)
    # Weights of 0 and 1 are several times as fast as a boolean mask.
    values, known = image.nan_to_num(0.0), torch.eq(image, image, out=torch.empty_like(image))
    filled = _tent(values).div_(_tent(known)).lerp_(values, known)
    if not any_missing(filled):
        return filled
    coarse = fill_missing(filled[:, ::2, ::2, ::2])
    if image.shape[1] == 1:  # On one plane, trilinear takes three times as long.
        guess = functional.interpolate(coarse, image.shape[2:], mode="bilinear")
    else:
        guess = functional.interpolate(coarse[None], image.shape[1:], mode="trilinear")[0]
    return torch.where(filled.isnan(), guess, filled)


def _tent(image: Tensor) -> Tensor:
    """Filter each spatial axis by (1, 2, 1)."""
    for axis in (1, 2, 3):
        if inner := image.shape[axis] - 1:
            smoothed = 2 * image
            smoothed.narrow(axis, 0, inner).add_(image.narrow(axis, 1, inner))
            smoothed.narrow(axis, 1, inner).add_(image.narrow(axis, 0, inner))
            image = smoothed
    return image
