"""The gain predictor's training loss: the error of its predicted gains, and of the lead of one result over another."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.gain_predictor import GainPredictor
from restoration.training.searches import Outcomes

_GAINS = -4, 15  # dB. Beyond these, the exact figure changes no decision.
_CAUTIOUS_QUANTILE = 0.1
_PHOTOS = 128
_JITTER = 0.15  # Standard deviations of noise on each feature. It keeps the predictor from relying on any one.
_SMOOTH_WITHIN = 0.2  # dB.


def _quantile_loss(predicted: Tensor, true: Tensor, quantile: float) -> Tensor:
    """Return the pinball loss, which is least if that share of the true gains lies below their predictions."""
    errors = functional.smooth_l1_loss(predicted, true.expand_as(predicted), reduction="none", beta=_SMOOTH_WITHIN)
    return (errors * torch.where(predicted > true, 1 - quantile, quantile)).mean()


def _fresh_pairs(data: Sequence[Outcomes], rng: np.random.Generator) -> Outcomes:
    """Return two results from each of some photos. Rows 2n and 2n + 1 are from the same photo."""
    pairs = []
    for number in rng.integers(len(data), size=_PHOTOS):
        # A photo's last results are those on which the decision to deblur rests, so the second is mostly one of them.
        rows = (len(data[number].features) * rng.random(2) ** (1, 0.4)).astype(int)
        pairs.append([part[rows] for part in data[number]])
    return Outcomes(*map(torch.cat, zip(*pairs, strict=True)))


def gain_loss(
    predictor: GainPredictor, data: Sequence[Outcomes], rng: np.random.Generator, step: int
) -> tuple[str, Tensor]:
    """Return the loss's name and its value on a fresh batch. The first step sets the scales of the features."""
    if step == 0:
        features = torch.cat([one.features for one in data])
        predictor.mean.copy_(features.nanmean(0))
        predictor.deviation.copy_((features - predictor.mean).square().nanmean(0).sqrt() + 1e-3)
    features, *gains = _fresh_pairs(data, rng)
    of_deblurring, of_denoising = (one.clamp(*_GAINS) for one in gains)
    # Both results of a pair get the same noise, so that it cancels in their difference, as the scene's traits do.
    jitter = torch.from_numpy(rng.normal(0, _JITTER, (_PHOTOS, features.shape[1])).repeat(2, 0)).float()
    predicted = predictor(features + jitter * predictor.deviation)
    leads = (one[..., ::2, -1] - one[..., 1::2, -1] for one in (predicted.median, of_deblurring))
    return "gain predictor", (
        _quantile_loss(predicted.cautious, of_deblurring, _CAUTIOUS_QUANTILE)
        + _quantile_loss(predicted.median, of_deblurring, 0.5)
        + _quantile_loss(predicted.of_denoising, of_denoising, 0.5)
        + _quantile_loss(next(leads), next(leads), 0.5)
    )
