"""The grey planes in which a blur is looked for, each with 1 where a blur can explain it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.arrays.noise import quietest_sigma
from restoration.arrays.regions import feathered, grown
from restoration.model.light import SRGB
from restoration.model.problem import value_range

_TUNED_RANGE, _TUNED_DEVIATION = 0.9, 0.2  # The cartoon's λ suits a picture with such.
_LUMA = (0.299, 0.587, 0.114)
_CLIPPED, _CLIPPED_REACH, _NEAR_LAMP, _LAMP_REACH = 0.98, 2, 0.9, 7
_CLEAR_OF_NOISE = 4  # In σ.
_LEAST_USABLE = 0.4  # With less, it is white paper and not lamps, and its edges are all that there is to go by.


class Planes(NamedTuple):
    grey: Tensor
    usable: Tensor


def luma(image: Tensor) -> Tensor:
    """Of (channels, 1, height, width), with its gaps filled."""
    planes = image[:, 0].float()
    grey = torch.tensordot(planes.new_tensor(_LUMA), planes, 1) if len(planes) == 3 else planes.mean(0)
    return fill_missing(grey[None, None])[0, 0]


def shrink_to(plane: Tensor, pixels: int) -> int:
    """The least power of two that brings it down to so many."""
    return int(2 ** max(math.ceil(math.log(plane.numel() / pixels, 4)), 0))


def _reaches(image: Tensor, level: float) -> Tensor:
    """Where some channel is so bright, and not by its noise alone."""
    if not (is_bright := image >= level).any():
        return is_bright[0]
    around = feathered(image.nan_to_num(), 1)
    is_thin = image - around > _CLEAR_OF_NOISE * quietest_sigma(image)
    return (is_bright & (is_thin | (around >= level))).any(0)


def _usable(image: Tensor, level: float, reach: int) -> Tensor:
    """Further than `reach` from any pixel that is so bright, and not missing."""
    clear = 1 - grown(_reaches(image, level).float(), reach)[0]
    return (clear if clear.mean() > _LEAST_USABLE else torch.ones_like(clear)) * ~image[:, 0].isnan().any(0)


def as_stored(image: Tensor, can_clip: bool) -> Planes:
    """If it `can_clip`, it does so at 1."""
    grey = luma(image)
    return Planes(
        grey * (_TUNED_RANGE / value_range(grey)), _usable(image, _CLIPPED if can_clip else torch.inf, _CLIPPED_REACH)
    )


def in_light(image: Tensor) -> Planes:
    """In linear light, and well clear of lamps."""
    grey, usable = luma(SRGB.to_light(image)), _usable(image, _NEAR_LAMP, _LAMP_REACH)
    return Planes(grey * (_TUNED_DEVIATION / grey[usable > 0].std().nan_to_num().clamp(min=1e-6)), usable)
