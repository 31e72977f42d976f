"""Predicts what a restoration gains. Every choice in blind deblurring rests on this one prediction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration.blind import features
from restoration.blind.evidence.scene import Evidence
from restoration.blind.records import ExpectedGain, Hypothesis, View
from restoration.choose.plan import Plan
from restoration.learned.fusion_network import Assessment
from restoration.learned.gain_predictor import FEATURES, SHARES, GainPredictor, Gains
from restoration.learned.weights import trained


class Result(NamedTuple):
    """A hypothesis's result on a view of the photo, as the fusion network has assessed it."""

    hypothesis: Hypothesis
    plan: Plan  # In the view's pixels.
    assessment: Assessment


def gain_of_blend(evidence: Evidence, view: View, results: Sequence[Result]) -> ExpectedGain:
    """Return the expected gain of blending the photo with these results, of which the best comes first."""
    photo, assessments = view.of(evidence.image), [result.assessment for result in results]
    of_plan = features.of_plan(evidence, results[0].hypothesis, results[0].plan, view)
    numbers = feature_vector(evidence.features, of_plan, features.of_results(photo, assessments, evidence.white))
    if evidence.observer:
        evidence.observer(view, results, numbers)
    return _predicted(numbers, is_ordered=evidence.request.region is not None)


def gain_of_denoising(evidence: Evidence) -> float:
    """Return the expected gain in dB of the denoising alone."""
    return _gains(feature_vector(evidence.features)).of_denoising.item()


def feature_vector(*parts: list[float]) -> Tensor:
    """Return the gain predictor's input. NaN stands for the features of a plan and its results if there is none."""
    numbers = [number for part in parts for number in part]
    return torch.tensor(numbers + [torch.nan] * (FEATURES - len(numbers)), dtype=torch.float32, device="cpu")


def _gains(numbers: Tensor) -> Gains:
    with torch.autocast("cpu", enabled=False):
        return Gains(*(one.mean(0)[0] for one in trained(GainPredictor, numbers.device)(numbers[None])))


def _predicted(numbers: Tensor, is_ordered: bool) -> ExpectedGain:
    """Return the gains at the best share. Caution has no part in that share if the user has asked for a change."""
    *at_shares, of_denoising = (one.numpy() for one in _gains(numbers))
    # A result's squared error is a parabola in the share, so its gain nearly is one too.
    cautious, median = (np.polynomial.Polynomial.fit(SHARES, gains, 2) for gains in at_shares)
    shares, sums = (median if is_ordered else cautious + median).linspace()
    share = float(shares[sums.argmax()])
    return ExpectedGain(float(median(1)), share, float(cautious(share)), float(median(share) + of_denoising))
