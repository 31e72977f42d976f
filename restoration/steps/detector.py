"""Steps for a microscope's artefacts: fixed-pattern stripes from its camera, and bleaching from plane to plane."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from restoration.arrays.missing import any_missing, fill_missing
from restoration.model.problem import Model, Solution
from restoration.steps.base import Step

_FEWEST_LINES, _MOST_LINES = 64, 4096  # The number of lines across the stripes that are needed, and that are read.
_FEWEST_STRIPES = 16
_CLEAR_STRIPES = 3.0  # Stripes must be this many times as strong as the noise in their estimate.
_STRIPE_SCALE = 3.0  # Stripes that are wider than this σ, in pixels, cannot be told from the scene.
_STEADY = 0.8  # The two halves of the image must agree on this share of the stripes' amplitude.


def _offsets(lines: np.ndarray) -> np.ndarray:
    """Return each column's offset from its neighbours in a (lines, columns) array, as a median over the lines.

    The lines are a masked array whose masked pixels hold a smooth fill. A column with no known pixel gets 0.
    """
    from scipy import ndimage  # SciPy is slow to import.

    offsets, missing = np.zeros(lines.shape[1]), np.ma.getmask(lines)
    for _ in range(3):
        rest = np.ma.getdata(lines) - offsets * ~missing
        detail = np.ma.masked_array(rest - ndimage.gaussian_filter1d(rest, _STRIPE_SCALE, mode="reflect"), missing)
        offsets += np.ma.filled(np.ma.median(detail, 0), 0)
    return offsets


def _are_stripes(lines: np.ndarray, positions: np.ndarray) -> bool:
    """Return whether both halves of the frame show the same offsets. `positions` says where each line lies in it.

    A line that belongs to the scene seldom runs straight through both halves.
    """
    is_known = ~np.ma.getmaskarray(lines)
    is_first = positions < np.average(positions, weights=is_known.sum(1))
    is_compared = is_known[is_first].any(0) & is_known[~is_first].any(0)
    if is_compared.sum() < _FEWEST_STRIPES:
        return False
    first, second = (np.diff(_offsets(lines[half])[is_compared], 2) for half in (is_first, ~is_first))
    agreement = np.sum(np.sign(first * second) * np.minimum(abs(first), abs(second)))
    is_everywhere = np.median(abs(first + second)) > _CLEAR_STRIPES * np.median(abs(first - second))
    return bool(is_everywhere and agreement > _STEADY * np.sum(abs(first + second)) / 2)


def stripe_offsets(image: Tensor, axis: int) -> Tensor | None:
    """Return the offset of each column (axis 3) or row (axis 2) of each channel, or None if there are no stripes.

    The offsets are shaped to be subtracted from the (channels, depth, height, width) image.
    """
    count = image.shape[1] * image.shape[5 - axis]
    if count < _FEWEST_LINES:
        return None
    stride = count // _MOST_LINES + 1

    def as_lines(values: Tensor) -> np.ndarray:
        return values.movedim(axis, -1).flatten(1, 2)[:, ::stride].cpu().numpy()

    missing = as_lines(image.isnan()) if any_missing(image) else np.ma.nomask
    channels = np.ma.masked_array(as_lines(fill_missing(image)), missing)
    positions = np.arange(0, count, stride) % image.shape[5 - axis]
    if not all(lines.count() and _are_stripes(lines, positions) for lines in channels):
        return None
    return image.new_tensor(np.array([*map(_offsets, channels)]))[:, None, None].movedim(-1, axis)


@dataclass(frozen=True)
class Stripes(Step):
    """Subtracts fixed-pattern stripes, and does not put them back. Each tile estimates its own offsets."""

    axis: int  # It is 3 for the camera's columns, and 2 for its rows.

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        offsets = stripe_offsets(values, self.axis)
        return values if offsets is None else values - offsets, None


@dataclass(frozen=True)
class Fading(Step):
    """Evens out a bleaching of exp(−rate) per plane for the solve, and puts it back afterwards."""

    rate: float
    dark: float  # The camera's offset, which does not fade.
    middle: float  # The index of the plane whose gain is 1.

    def _gains(self, like: Tensor) -> Tensor:
        return like.new_tensor([math.exp(-self.rate * (plane - self.middle)) for plane in range(like.shape[1])])[
            :, None, None
        ]

    def before(self, values: Tensor, model: Model) -> tuple[Tensor, None]:
        return (values - self.dark).div_(self._gains(values)).add_(self.dark), None

    def after(self, picture: Tensor, kept: Any, solution: Solution | None) -> Tensor:
        return picture.sub_(self.dark).mul_(self._gains(picture)).add_(self.dark)

    def within(self, window: Sequence[slice]) -> "Fading":
        return Fading(self.rate, self.dark, self.middle - window[0].start)
