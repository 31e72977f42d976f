"""Merges frames by a weighted mean, one frame at a time.

If all frames have the same PSF, their joint problem has the same solution as the problem for their weighted mean. So
the mean is taken first, and is then restored as one image.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from restoration.arrays.missing import fill_missing
from restoration.merging.burst import Burst
from restoration.merging.exposure import matched
from restoration.merging.filters import band, grey, median, reduction, resized, smoothed
from restoration.merging.ghosts import agreement
from restoration.merging.registration import residual_flow, warped

# The share of the local contrast by which frames may differ. Seeing changes a star's peak by much more than
# aliasing changes an edge, and a star that was rejected for it would lose flux.
_PHOTO_SLACK, _MEASUREMENT_SLACK = 0.15, 0.6
_LUCKY_WINDOW, _LUCKY_POWER = 24.0, 4  # A photo's weight is its detail's energy in a window of this σ, to this power.
_LUCKY_NOISE = 3  # Detail counts once its energy exceeds that of the noise this many times.
_MOST_LUCK = 1.5  # The greatest ratio of a frame's energy to the reference's that counts.
_NOISE_RATIO = 4  # No frame's noise is taken to differ from the reference's by more than this factor.
_LAST_RESORT = 1e-4  # The weight of the template, which stands where every frame is rejected.
_FOCUS_SIDE = 2000  # Pixels. Focus is measured on a picture of at most about this size.
_FOCUS_WINDOWS, _FOCUS_POWER = (3.0, 12.0), 4  # The σ of the windows, and the power of the energy that is the weight.


class Mean(NamedTuple):
    """A weighted mean of frames."""

    image: Tensor
    frame_noise: float = 0.0  # The standard deviation of one frame's noise, as the differences between frames show it.


def _aligned(
    burst: Burst, stage: str, indices: Sequence[int], is_photo: bool, follows_flow: bool
) -> Iterator[tuple[Tensor, float]]:
    """Yield each frame with the reference's geometry and exposure, and its noise's variance over the reference's."""
    reference, reference_noise = fill_missing(burst.image), burst.surveys[burst.reference].noise
    for index, frame, homography in burst.located(stage, indices):
        moved, gain = matched(warped(frame, homography), burst.image, is_linear=not is_photo)
        if follows_flow and (flow := residual_flow(moved, reference)) is not None:
            moved, gain = matched(warped(frame, homography, flow), burst.image, is_linear=not is_photo)
        ratio = gain * burst.surveys[index].noise / reference_noise if reference_noise else 1.0
        yield moved, min(max(ratio, 1 / _NOISE_RATIO), _NOISE_RATIO) ** 2


class _Sum:
    """A running weighted mean, which leaves out missing pixels."""

    def __init__(self, like: Tensor) -> None:
        self._total, self._weight = torch.zeros_like(like), torch.zeros_like(like[:1])

    def add(self, image: Tensor, weight: Tensor | float) -> None:
        weight = ~image.sum(0, keepdim=True).isnan() * weight
        self._total.addcmul_(image.nan_to_num(), weight)
        self._weight.add_(weight)

    def mean(self) -> Tensor:
        return self._total / self._weight


def mean_of_photos(burst: Burst) -> Mean:
    """Return the mean of the parts of the frames that agree with the reference.

    The sharper a frame is at a place, the more it counts there, as in lucky imaging.
    """
    reference, total, noises = fill_missing(burst.image), _Sum(burst.image), []
    total.add(burst.image, 1.0)
    detail = band(grey(reference), 1, 3)
    energy = smoothed(detail.square(), _LUCKY_WINDOW)
    for frame, variance in _aligned(burst, "merging", burst.others, is_photo=True, follows_flow=True):
        difference = frame - reference
        noises.append(median(difference.abs()) / 0.6745 / (1 + variance) ** 0.5)
        weight = agreement(difference, reference, _PHOTO_SLACK)
        change = band(grey(difference.nan_to_num_().mul_(weight)), 1, 3)
        noise = median(smoothed(change.square(), 4)) / (1 + variance)
        gained = smoothed((detail + change).square_(), _LUCKY_WINDOW) - energy - noise * (variance - 1)
        luck = gained.div_(energy + _LUCKY_NOISE * noise).nan_to_num_(0.0).add_(1).clamp_(0, _MOST_LUCK)
        total.add(frame, weight.mul_(luck.pow_(_LUCKY_POWER)).div_(variance))
    return Mean(total.mean(), median(torch.tensor(noises, device="cpu")))


def mean_of_measurements(burst: Burst) -> Mean:
    """Return the mean of the frames by the inverse of their noise's variance, without what only some of them show.

    A frame has one weight all over, and its pixels are only moved by its homography, so flux is kept. Frames are
    compared with the median of a few, so that a trail or a cosmic ray is removed from the reference too.
    """
    probes = [frame for frame, _ in _aligned(burst, "finding outliers", burst.probes, False, False)]
    template = torch.stack([burst.image, *probes]).nanmedian(0).values if len(probes) > 1 else burst.image
    del probes
    total, filled = _Sum(template), fill_missing(template)
    total.add(template, _LAST_RESORT)
    total.add(burst.image, agreement(burst.image - filled, filled, _MEASUREMENT_SLACK))
    for frame, variance in _aligned(burst, "merging", burst.others, is_photo=False, follows_flow=False):
        total.add(frame, agreement(frame - filled, filled, _MEASUREMENT_SLACK).div_(variance))
    return Mean(total.mean())


def mean_in_focus(burst: Burst, is_photo: bool) -> Mean:
    """Return the mean in which each place comes from the frames that are sharpest there.

    A place's weight is a high power of the energy of its finest detail. Where no frame has detail, the weights are
    about equal, and the noise averages out.
    """
    factor, total = reduction(burst.image, _FOCUS_SIDE), _Sum(burst.image)

    def energy(frame: Tensor) -> Tensor:
        squares = band(grey(frame, factor), 0.7, 1.6).square_()
        return smoothed(squares, _FOCUS_WINDOWS[0]).add_(smoothed(squares, _FOCUS_WINDOWS[1]), alpha=0.3)

    unit = energy(burst.image).mean().item() or 1.0

    def weight(frame: Tensor) -> Tensor:
        return resized(energy(frame).div_(unit).add_(_LAST_RESORT).pow_(_FOCUS_POWER), frame.shape[2:])

    total.add(burst.image, weight(burst.image))
    for frame, _ in _aligned(burst, "merging", burst.others, is_photo, follows_flow=False):
        total.add(frame, weight(frame))
    return Mean(total.mean())
