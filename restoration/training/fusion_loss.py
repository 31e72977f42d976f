"""The fusion network's training loss: the error of its blend of real restorations, and of its predicted gains."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.fusion_network import CELL, Assessment, FusionNetwork, blend, local_mean
from restoration.training.example_store import aligned, random_crop
from restoration.training.examples import Example
from restoration.training.muon import fast_precision

_CROPS, _CROP_SIDE = 4, 128
_GAIN_WEIGHT, _LEAD_WEIGHT, _CHOICE_WEIGHT, _CLOSE_CALL = 0.25, 0.4, 1.0, 0.6  # The last is in dB.
_FINEST_ERROR = 0.006**2  # Errors below this are not worth chasing.
_GRADIENT_WEIGHT = 0.5  # Errors in gradients count too; otherwise a half-blurred blend would score best.
_HARM_WEIGHT = 1.0  # A loss against the photo costs this much extra for each dB.


def restorations(examples: Iterable[Example]) -> list[np.ndarray]:
    """Return the truth, the photo and the restorations of each example that has any, as one array each."""
    found = []
    for example in examples:
        truth = example.truth
        if results := [aligned(result[:, 0].numpy(), truth) for result in example.results]:
            found.append((np.stack([truth, example.photo[:, 0].numpy(), *results]) / example.white).astype(np.float16))
    return found


def _crop(images: np.ndarray, rng: np.random.Generator) -> Tensor:
    """Return a crop of an example's truth, its photo and two of its restorations, which are the same if it has one."""
    return random_crop(images, [0, 1, *(2 + np.resize(rng.permutation(len(images) - 2), 2))], _CROP_SIDE, rng)


def _decibels(picture: Tensor, truth: Tensor) -> Tensor:
    """Return each picture's error in values and gradients, in dB."""
    error = picture - truth
    gradients = sum(error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (2, 3))
    return 10 * (error.square().mean((1, 2, 3)) + _GRADIENT_WEIGHT * gradients + _FINEST_ERROR).log10()


def _regret(picture: Tensor, photo: Tensor, truth: Tensor) -> Tensor:
    """Return the picture's error relative to the photo's, in dB, with an extra cost where it is worse."""
    excess = _decibels(picture, truth) - _decibels(photo, truth)
    return (excess + _HARM_WEIGHT * excess.relu()).mean()


def _local_decibels(picture: Tensor, truth: Tensor, side: int) -> Tensor:
    """Return the squared error in dB, averaged over `side` × `side` cells."""
    errors = functional.avg_pool2d((picture - truth).square().mean(1, keepdim=True), CELL)
    return 10 * (local_mean(errors, side) + _FINEST_ERROR).log10()


def fusion_loss(
    network: FusionNetwork, data: list[np.ndarray], rng: np.random.Generator, _step: int
) -> tuple[str, Tensor]:
    """Return the loss's name and its value on a fresh batch of crops."""
    truth, photo, *results = torch.stack([_crop(data[i], rng) for i in rng.integers(len(data), size=_CROPS)], 1)
    with fast_precision():
        assessments = [Assessment(*(part.float() for part in network(photo, restored))) for restored in results]
    loss = _regret(blend(photo, assessments), photo, truth)
    before = _local_decibels(photo, truth, 5)
    gains = [(before - _local_decibels(one, truth, 5)).clamp(-8, 20) for one in results]
    for assessment, gain in zip(assessments, gains, strict=True):
        alone = _regret(blend(photo, [assessment]), photo, truth)
        loss = loss + alone / 2 + _GAIN_WEIGHT * functional.smooth_l1_loss(assessment.gain, gain)
    # Model selection depends on the difference between two gains, in which errors due to the scene cancel.
    expected, lead = ((first - second).mean((1, 2, 3)) for first, second in ([v.gain for v in assessments], gains))
    loss = loss + _LEAD_WEIGHT * functional.smooth_l1_loss(expected, lead, beta=_CLOSE_CALL)
    # A target for the best restoration in each cell trains much faster than the blend's error alone.
    errors = torch.cat(
        [_local_decibels(one.detach(), truth, 3) for one in (photo, *(v.corrected for v in assessments))], 1
    )
    logits = functional.pad(
        functional.avg_pool2d(torch.cat([v.logit for v in assessments], 1), CELL), (0, 0, 0, 0, 1, 0)
    )
    return "fusion network", loss / 2 + _CHOICE_WEIGHT * functional.cross_entropy(
        logits, (-errors / _CLOSE_CALL).softmax(1)
    )
