"""What a microscope adds to the light: stripes from its camera's columns, and a fading from plane to plane."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.model.problem import Model, Problem
from restoration.steps.base import Step

_FEWEST_LINES, _MOST_LINES = 64, 4096
_CLEAR_STRIPES = 3.0  # Their strength, over what the noise alone would leave in the estimate.
_STRIPE_SCALE = 3.0  # In pixels. What is wider than this cannot be told from the scene.
_STEADY = 0.8  # How well two halves of the image must agree on the stripes.


def _offsets(lines: np.ndarray) -> np.ndarray:
    """Of (lines, columns). The darker lines tell most, and the median is deaf to the scene."""
    from scipy import ndimage  # SciPy is slow to import.

    offsets = np.zeros(lines.shape[1])
    for _ in range(3):
        rest = lines - offsets
        offsets += np.median(rest - ndimage.gaussian_filter1d(rest, _STRIPE_SCALE, mode="reflect"), 0)
    return offsets


def stripe_offsets(image: Tensor, axis: int) -> Tensor | None:
    """One for each channel and each index along that axis, shaped to be subtracted; None if there are no stripes."""
    lines = fill_missing(image).movedim(axis, -1).flatten(1, 2)
    if lines.shape[1] < _FEWEST_LINES or lines.shape[2] < 16:
        return None
    found = []
    for channel in lines[:, :: lines.shape[1] // _MOST_LINES + 1].cpu().numpy():
        # The two halves lie side by side in the frame, so a scene's own lines seldom run through both.
        is_first = (
            np.arange(0, lines.shape[1], lines.shape[1] // _MOST_LINES + 1) % image.shape[5 - axis]
        ) < image.shape[5 - axis] / 2
        first, second = (np.diff(_offsets(channel[half]), 2) for half in (is_first, ~is_first))
        agreement = np.sum(np.sign(first * second) * np.minimum(abs(first), abs(second)))
        is_everywhere = np.median(abs(first + second)) > _CLEAR_STRIPES * np.median(abs(first - second))
        if not (is_everywhere and agreement > _STEADY * np.sum(abs(first + second)) / 2):
            return None
        found.append(_offsets(channel))
    return image.new_tensor(np.array(found))[:, None, None].movedim(-1, axis)


@dataclass(frozen=True)
class Stripes(Step):
    """They are taken off for good. A tile reads its own."""

    axis: int  # 3 for columns, and 2 for rows.

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        offsets = stripe_offsets(values, self.axis)
        return values if offsets is None else values - offsets, None


@dataclass(frozen=True)
class Fading(Step):
    """Each plane has exp(−rate) of the light of the one before. It is evened out for the solve, and then put back."""

    rate: float
    dark: float  # The level that does not fade.
    middle: float  # The plane that stays as it is.

    def _gains(self, like: Tensor) -> Tensor:
        return like.new_tensor([math.exp(-self.rate * (plane - self.middle)) for plane in range(like.shape[1])])[
            :, None, None
        ]

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return (values - self.dark).div_(self._gains(values)).add_(self.dark), None

    def after(self, picture: Tensor, kept: Any, problem: Problem | None) -> Tensor:
        return picture.sub_(self.dark).mul_(self._gains(picture)).add_(self.dark)

    def within(self, window: Sequence[slice]) -> "Fading":
        return Fading(self.rate, self.dark, self.middle - window[0].start)
