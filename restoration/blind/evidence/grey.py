"""The grey version of a photo on which kernels are fitted, with a mask of the pixels that a blur can explain."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.missing import fill_missing, may_have_missing
from restoration.arrays.soft_masks import feathered, grown
from restoration.arrays.transfers import uploaded
from restoration.blind.constants import BRIGHT, LARGE_AREA, TINY
from restoration.blind.evidence.noise import SIGNIFICANT, noise_sigma
from restoration.choose.shared.camera import PHOTO_WHITE
from restoration.model.light import SRGB
from restoration.model.problem import value_range
from restoration.noise.model import LUMA_WEIGHTS

STANDARD_RANGE = 0.9  # Grey levels. Encoded values are scaled to this range, for which the L0 weights were chosen.
_STANDARD_DEVIATION = 0.2  # Grey levels. Linear values are scaled to this instead, as highlights set their range.
CLIPPED_MARGIN = 2  # Pixels. Demosaicing and compression spread the error of a clipped pixel this far.
_HIGHLIGHT_MARGIN = 7  # Pixels. In linear values a highlight's glow outweighs the scene this far out.


class GreyImage(NamedTuple):
    """Two (height, width) tensors: the brightness, and 1 where a pixel is neither missing nor near a clipped one."""

    values: Tensor
    usable: Tensor

    def resized(self, scale: float) -> "GreyImage":
        """Return the image at `scale` times its size. A pixel stays usable if hardly any of its sources was not."""
        return GreyImage(resized(self.values, scale), (resized(self.usable, scale) > 0.9).to(self.values.dtype))

    def crop(self, window: tuple[slice, ...]) -> "GreyImage":
        """Return the part within these rows and columns."""
        return GreyImage(self.values[window].contiguous(), self.usable[window].contiguous())


def resized(image: Tensor, scale: float) -> Tensor:
    """Return the image with its last two axes `scale` times as long, filtered against aliasing."""
    if scale == 1:
        return image
    size = [round(side * scale) for side in image.shape[-2:]]
    small = functional.interpolate(image.reshape(1, -1, *image.shape[-2:]), size, mode="bilinear", antialias=True)
    return small.reshape(*image.shape[:-2], *size)


def luma(image: Tensor) -> Tensor:
    """Return the (height, width) brightness of a (channels, 1, height, width) image, with missing pixels filled."""
    return fill_missing(unfilled_luma(image)[None, None])[0, 0]


def unfilled_luma(image: Tensor) -> Tensor:
    """Return `luma` without looking for missing pixels, for which the host would have to wait for an accelerator."""
    planes = image[:, 0].float()
    return torch.tensordot(uploaded(LUMA_WEIGHTS, planes), planes, 1) if len(planes) == 3 else planes.mean(0)


def known_pixels(image: Tensor) -> Tensor:
    """Return a (height, width) mask that is 0 where any channel of the image is missing, and 1 elsewhere."""
    if not may_have_missing(image):
        return image.new_ones(image.shape[2:], dtype=torch.float32)
    return image[:, 0].sum(0).isnan().logical_not_().float()


def encoded_grey(image: Tensor, can_clip: bool) -> GreyImage:
    """Return the brightness of the values as the file encodes them. `can_clip` says that they saturate at 1."""
    grey, usable = luma(image), _usable(image, PHOTO_WHITE if can_clip else math.inf, CLIPPED_MARGIN)
    return GreyImage(grey * (STANDARD_RANGE / value_range(grey)), usable)


def linear_grey(image: Tensor) -> GreyImage:
    """Return the brightness in linear values, taking the image to be sRGB. Pixels near highlights are not usable."""
    grey, usable = luma(SRGB.to_light(image)), _usable(image, BRIGHT, _HIGHLIGHT_MARGIN)
    return GreyImage(grey * (_STANDARD_DEVIATION / grey[usable > 0].std().nan_to_num().clamp(min=TINY)), usable)


def grey_under(gamma: str | float | None, image: Tensor, can_clip: bool) -> GreyImage:
    """Return the brightness in the values that a blur acts on under this transfer function, or under none."""
    return encoded_grey(image, can_clip) if gamma is None else linear_grey(image)


def _usable(image: Tensor, level: float, margin: int) -> Tensor:
    """Return 1 for known pixels that lie more than `margin` pixels from any that reaches `level`.

    If that leaves little, the bright area is white paper and no highlight. Its edges are then all there is to fit.
    """
    clear = 1 - grown(_reaches(image, level).float(), margin)[0]
    return (clear if clear.mean() > LARGE_AREA else torch.ones_like(clear)) * known_pixels(image)


def _reaches(image: Tensor, level: float) -> Tensor:
    """Return where some channel reaches `level`, other than by noise alone."""
    if not (is_bright := image >= level).any():
        return is_bright[0]
    around = feathered(image.nan_to_num(), 1)
    stands_out = image - around > SIGNIFICANT * noise_sigma(image)
    return (is_bright & (stands_out | (around >= level))).any(0)
