"""Assesses restorations with the fusion network, and blends them with the photo.

This is the only module of `blind` that the pipeline calls. Images are (channels, 1, height, width). The photo has NaN
where a pixel is missing.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.crops import CACHED_ROWS
from restoration.arrays.missing import may_have_missing
from restoration.arrays.soft_masks import ramp
from restoration.blind.budget import budget_for
from restoration.blind.constants import BRIGHT
from restoration.choose.plan import Plan
from restoration.choose.shared.camera import PHOTO_WHITE
from restoration.learned.fusion_network import Assessment, FusionNetwork, blend_weights
from restoration.learned.tiling import apply_fusion_network
from restoration.learned.weights import trained

_CORRECTION = 0.5  # Fraction of the network's artefact correction to apply. All of it would blur a good result.
_PALE = (0.6, 0.8)  # Fractions of white. Over this range of its darkest channel, a colour comes to count as white.
_MIN_WEIGHT = 0.15  # Blending weight. Below it the photo is kept exactly, so that a sharp background does not change.


def _by_network(photo: Tensor, restored: Tensor, plan: Plan, white: float, backend: str, reduction: int) -> Assessment:
    """Return the network's assessment of a plan's result, for which it sees both images at 1/reduction of their size.

    The values lie on [0, white]. The corrected image and the blending logits are at full size. The map of predicted
    gains in PSNR stays at the reduced size.
    """
    photo = _filled_from(restored, photo)
    network = trained(FusionNetwork, photo.device, backend, plan.method.fusion_version)
    if reduction == 1:
        return apply_fusion_network(network, photo, restored, white)
    small_photo, small = (functional.avg_pool2d(image, reduction, ceil_mode=True) for image in (photo, restored))
    corrected, logit, gain = apply_fusion_network(network, small_photo, small, white)
    correction, logit = (
        functional.interpolate(one, photo.shape[2:], mode="bilinear") for one in (corrected.sub_(small), logit)
    )
    return Assessment(correction.add_(restored), logit, gain)


def assess_for_fusion(
    photo: Tensor, restored: Tensor, plan: Plan, white: float, backend: str, pixels: int
) -> Assessment:
    """Return `assess` at the scale that suits the blur. `pixels` counts those of the whole picture."""
    return assess(photo, restored, plan, white, backend, 2 if plan.psf.length > budget_for(pixels).long_blur else 1)


def assess(photo: Tensor, restored: Tensor, plan: Plan, white: float, backend: str, reduction: int = 1) -> Assessment:
    """Return the assessment of a plan's result, ready for `fuse`. The network sees 1/reduction of the size.

    Selection gives a positive `logit_bias` to a plan whose PSF it trusts. Such a result gets more weight, and the
    network's artefact correction is not applied to it.
    """
    corrected, logit, gain = _by_network(photo, restored, plan, white, backend, reduction)
    corrected = restored if plan.method.logit_bias > 0 else corrected.lerp_(restored, 1 - _CORRECTION)
    logit.add_(plan.method.logit_bias)
    if (bias := _logit_bias_of_steps(plan, photo)) is not None:
        logit.add_(bias)
    if len(photo) == 3:
        _keep_hue_near_white(corrected, _filled_from(restored, photo), white)
    return Assessment(corrected, logit, gain)


def _logit_bias_of_steps(plan: Plan, like: Tensor) -> Tensor | None:
    """Return the bias by which one of the plan's steps protects sharp areas, or None if it has no such step."""
    return next((bias for step in plan.steps if (bias := step.logit_bias(like)) is not None), None)


def fusion_weights(assessments: Sequence[Assessment]) -> Tensor:
    """Return each result's blending weight at each pixel, along a new first axis. The photo gets the remainder."""
    weights = blend_weights([one.logit for one in assessments])
    return weights.mul_(ramp(weights.sum(0), _MIN_WEIGHT, 2 * _MIN_WEIGHT))


def fuse(photo: Tensor, assessments: Sequence[Assessment], share: float = 1.0) -> tuple[Tensor, Tensor]:
    """Return the blend of the photo and the assessed results, and the results' total weight at each pixel.

    The results' weights are scaled by `share`.
    """
    weights, photo = fusion_weights(assessments).mul_(share), _filled_from(assessments[0].corrected, photo)
    picture = photo.clone()
    for weight, assessment in zip(weights, assessments, strict=True):
        picture.addcmul_(assessment.corrected - photo, weight)
    return picture, weights.sum(0).clamp_(0, 1)


def _filled_from(restored: Tensor, photo: Tensor) -> Tensor:
    """Return the photo with its missing pixels taken from the restoration."""
    return torch.where(photo.isnan(), restored, photo) if may_have_missing(photo) else photo


def _keep_hue_near_white(picture: Tensor, photo: Tensor, white: float) -> None:
    """Give the picture the photo's hue where the photo is nearly white, in place.

    The data hardly constrain a clipped channel, so deconvolution would leave coloured specks there.
    """
    for rows, given in zip(picture.split(CACHED_ROWS, 2), photo.split(CACHED_ROWS, 2), strict=True):
        if given.max() > BRIGHT * white:
            share = ramp(given.amax(0) / white, BRIGHT, PHOTO_WHITE).mul_(ramp(given.amin(0) / white, *_PALE))
            rows.lerp_(given * (rows.sum(0) / given.sum(0).clamp_(min=_PALE[0] * white)), share)
