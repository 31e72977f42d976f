"""Merges frames by a weighted mean, one frame at a time.

If all frames have the same PSF, their joint problem has the same solution as the problem for their weighted mean. So
the mean is taken first, and is then restored as one image.
"""

from collections.abc import Iterator, Sequence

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
_ENOUGH_SHARE, _ENOUGH_FRAMES = 0.75, 6  # A pixel has enough frames with this share of the usual number, or this many.
_ALWAYS_KEPT = 24  # Of more photos than this, only the sharper half is used.
_NOISE_RATIO = 4  # No frame's noise is taken to differ from the reference's by more than this factor.
_LAST_RESORT = 1e-4  # The weight of the template, which stands where every frame is rejected.
_FOCUS_SIDE = 2000  # Pixels. Focus is measured on a picture of at most about this size.
_FOCUS_WINDOWS, _FOCUS_POWER = (3.0, 12.0), 4  # The σ of the windows, and the power of the energy that is the weight.


def _aligned(
    burst: Burst, stage: str, indices: Sequence[int], is_photo: bool, flow_target: Tensor | None = None
) -> Iterator[tuple[Tensor, float]]:
    """Yield each frame with the reference's geometry and exposure, and its noise's variance over the reference's.

    With a `flow_target`, the frame is also bent onto that image wherever parallax or turbulence have displaced it.
    """
    reference_noise = burst.surveys[burst.reference].noise
    for index, frame, homography in burst.located(stage, indices):
        moved, gain = matched(warped(frame, homography), burst.image, is_linear=not is_photo)
        if flow_target is not None and (flow := residual_flow(moved, flow_target)) is not None:
            moved, gain = matched(warped(frame, homography, flow), burst.image, is_linear=not is_photo)
        ratio = gain * burst.surveys[index].noise / reference_noise if reference_noise else 1.0
        yield moved, min(max(ratio, 1 / _NOISE_RATIO), _NOISE_RATIO) ** 2


class _Sum:
    """A running weighted mean, which leaves out missing pixels."""

    def __init__(self, like: Tensor) -> None:
        self._total, self.weight = torch.zeros_like(like), torch.zeros_like(like[:1])

    def add(self, image: Tensor, weight: Tensor | float) -> None:
        weight = ~image.sum(0, keepdim=True).isnan() * weight
        self._total.addcmul_(image.nan_to_num(), weight)
        self.weight.add_(weight)

    def mean(self) -> Tensor:
        return self._total / self.weight


def mean_of_photos(burst: Burst, denoised: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean of the parts of the frames that agree with the reference, and the reference's noise.

    The sharper a frame is at a place, the more it counts there, as in lucky imaging. Where few frames agree, as on a
    moving object, `denoised` makes up for the others: it is the reference without its noise. The noise is NaN there.
    """
    burst.keep_sharpest(max(_ALWAYS_KEPT, len(burst.usable) // 2))
    total, reference = _Sum(burst.image), fill_missing(burst.image)
    total.add(burst.image, 1.0)
    detail = band(grey(reference), 1, 3)
    energy = smoothed(detail.square(), _LUCKY_WINDOW)
    for frame, variance in _aligned(burst, "merging", burst.others, is_photo=True, flow_target=denoised):
        weight = agreement(frame - denoised, denoised, _PHOTO_SLACK)
        change = band(grey((frame - reference).nan_to_num_().mul_(weight)), 1, 3)
        noise = median(smoothed(change.square(), 4)) / (1 + variance)
        gained = smoothed((detail + change).square_(), _LUCKY_WINDOW) - energy - noise * (variance - 1)
        luck = gained.div_(energy + _LUCKY_NOISE * noise).nan_to_num_(0.0).add_(1).clamp_(0, _MOST_LUCK)
        total.add(frame, weight.mul_(luck.pow_(_LUCKY_POWER)).div_(variance))
    lacking = (min(_ENOUGH_SHARE * median(total.weight), _ENOUGH_FRAMES) - total.weight).clamp_(min=0)
    # The mean holds a share of the reference's own noise, so their difference is weaker than that noise.
    own_noise = (burst.image - total.mean()).div_((1 - 1 / total.weight).sqrt_())
    own_noise.masked_fill_((lacking > 0) | (total.weight < 1.5), torch.nan)
    total.add(denoised, lacking)
    return total.mean(), own_noise


def mean_of_measurements(burst: Burst) -> Tensor:
    """Return the mean of the frames by the inverse of their noise's variance, without what only some of them show.

    A frame has one weight all over, and its pixels are only moved by its homography, so flux is kept. Frames are
    compared with the median of a few, so that a trail or a cosmic ray is removed from the reference too.
    """
    probes = [frame for frame, _ in _aligned(burst, "finding outliers", burst.probes, is_photo=False)]
    template = torch.stack([burst.image, *probes]).nanmedian(0).values if len(probes) > 1 else burst.image
    del probes
    total, filled = _Sum(template), fill_missing(template)
    total.add(template, _LAST_RESORT)
    total.add(burst.image, agreement(burst.image - filled, filled, _MEASUREMENT_SLACK))
    for frame, variance in _aligned(burst, "merging", burst.others, is_photo=False):
        total.add(frame, agreement(frame - filled, filled, _MEASUREMENT_SLACK).div_(variance))
    return total.mean()


def mean_in_focus(burst: Burst, is_photo: bool) -> Tensor:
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
    for frame, _ in _aligned(burst, "merging", burst.others, is_photo):
        total.add(frame, weight(frame))
    return total.mean()
