"""The gain predictor's training loss: the error of its predictions of what whole restorations gain."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.blind import features
from restoration.blind.comparison import feature_vector
from restoration.blind.fusion import fuse
from restoration.learned.gain_predictor import GainPredictor
from restoration.noise.model import LUMA_WEIGHTS
from restoration.training.example_store import aligned
from restoration.training.examples import Example

UNHARMED = 40  # dB. A photo that needs nothing counts as having this PSNR, so only a visible change is a loss.
_BORDER = 16  # Pixels that are left out of a score, as aligning the result spoils them.
_GAINS = -2, 15  # dB. Beyond these, the exact figure changes no decision.
_IMITATED_WEIGHT = 0.2  # An imitated search errs less often than the real one does.
_QUANTILES = 0.3, 0.5  # The gain that decides is reached seven times in ten. The reported one is the median.
_BATCH = 128
_JITTER = 0.4  # Standard deviations of noise on each feature. It keeps the predictor from relying on any one.


class Outcomes(NamedTuple):
    """Restorations, one to a row: their features, their two true gains in dB, and their weights in the loss."""

    features: Tensor
    gains: Tensor
    weights: Tensor


def _psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR of a (channels, height, width) image's luma, at its best shift."""
    image, truth = (np.average(one, 0, LUMA_WEIGHTS[: len(one)])[None] for one in (image, truth))
    error = np.square(aligned(image, truth) - truth)[:, _BORDER:-_BORDER, _BORDER:-_BORDER].mean()
    return float(-10 * np.log10(max(error, 10 ** (-UNHARMED / 10))))


def _gains(example: Example, result: Tensor) -> list[float]:
    """Return what the result gains over the denoised photo, and over the shot."""
    image, shot, truth = result[:, 0].clamp(0, 1).numpy(), example.shot, example.truth
    of_deblurring = _psnr(image, truth) - _psnr(example.photo[:, 0].numpy(), truth)
    return [of_deblurring, _psnr(image, shot.truth) - _psnr(shot.photo, shot.truth)]


@torch.no_grad()
def outcomes(examples: Iterable[Example]) -> Outcomes:
    """Return the outcome of fusing each example's results, and that of only denoising a noisy one."""
    rows = []
    for example in examples:
        photo, white = example.photo, example.white
        if not np.array_equal(photo[:, 0].numpy(), example.shot.photo):
            rows.append((feature_vector(example.of_scene), _gains(example, photo), _IMITATED_WEIGHT))
        if assessments := example.assessments():
            result = fuse(photo, assessments)[0]
            numbers = feature_vector(example.of_scene, example.of_plan, features.of_results(photo, assessments, white))
            rows.append((numbers, _gains(example, result), 1.0 if example.was_searched else _IMITATED_WEIGHT))
    vectors, gains, weights = zip(*rows, strict=True)
    return Outcomes(torch.stack(vectors), torch.tensor(gains), torch.tensor(weights))


def gain_loss(predictor: GainPredictor, data: Outcomes, rng: np.random.Generator, step: int) -> tuple[str, Tensor]:
    """Return the loss's name and the members' mean quantile loss on a fresh batch. The first step sets the scales."""
    if step == 0:
        predictor.mean.copy_(data.features.nanmean(0))
        predictor.deviation.copy_((data.features - predictor.mean).square().nanmean(0).sqrt() + 1e-3)
    chosen = rng.choice(len(data.weights), _BATCH, p=np.float64(data.weights) / np.float64(data.weights).sum())
    jitter = torch.from_numpy(rng.normal(0, _JITTER, (_BATCH, len(predictor.mean)))).float()
    predicted = predictor(data.features[chosen] + jitter * predictor.deviation)
    true, quantiles = data.gains[chosen].clamp(*_GAINS).expand_as(predicted), torch.tensor(_QUANTILES)
    errors = functional.smooth_l1_loss(predicted, true, reduction="none", beta=0.5)
    return "gain predictor", (errors * torch.where(predicted > true, 1 - quantiles, quantiles)).mean()
