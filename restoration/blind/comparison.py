"""Solves the shortlisted plans on the same pixels, keeps those that the blend would use, and predicts their gain."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration import progress
from restoration.blind import features, selection
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fusion import assess_for_fusion, fusion_weights
from restoration.blind.records import Usage
from restoration.blind.trials import deconvolve, request_for_crops, trial_windows
from restoration.choose.plan import Hints, Plan
from restoration.learned.fusion_network import Assessment
from restoration.learned.gain_predictor import FEATURES, GainPredictor
from restoration.learned.weights import trained


class _Solved(NamedTuple):
    """One crop of the photo, and each plan's assessed result on it."""

    photo: Tensor
    assessments: list[Assessment]
    iterations: list[int]


class Choice(NamedTuple):
    """The plans to fuse, the most used first, and `features.of_results` for them. Both are empty if there are none."""

    plans: list[Plan]
    of_results: list[float]


class ExpectedGain(NamedTuple):
    """The calibrated gains in PSNR, in dB."""

    of_deblurring: float  # Over the photo after any denoising. Seven results in ten gain at least this.
    in_all: float  # Over the input. Half of the results gain at least this.


def compare(evidence: Evidence, plans: Sequence[Plan]) -> Choice:
    """Return those of the plans whose results are to be fused.

    If the budget allows it, they are compared on the whole picture. Each plan then carries its result in its `hints`,
    so that the pipeline need not solve it again.
    """
    if not plans:
        return Choice([], [])
    crops = _solve_on_crops(evidence, plans)
    if not (kept := selection.to_fuse(_usages(crops), evidence.facts)):
        return Choice([], [])
    if evidence.budget.compares_whole:
        solved = zip(plans, crops[0].assessments, crops[0].iterations, strict=True)
        plans = [replace(plan, hints=Hints(assessment=one, n_iter=count)) for plan, one, count in solved]
    numbers = [features.of_results(crop.photo, [crop.assessments[i] for i in kept], evidence.white) for crop in crops]
    return Choice([plans[index] for index in kept], np.mean(numbers, 0).tolist())


def expected_gain(evidence: Evidence, choice: Choice) -> ExpectedGain:
    """Return the predicted gains of fusing the chosen plans. With no plans, they are those of denoising alone."""
    of_plan = features.of_plan(evidence, choice.plans[0]) if choice.plans else []
    numbers = feature_vector(features.of_scene(evidence), of_plan, choice.of_results)
    with torch.autocast("cpu", enabled=False):
        return ExpectedGain(*trained(GainPredictor, numbers.device)(numbers[None]).mean(0)[0].tolist())


def feature_vector(*parts: list[float]) -> Tensor:
    """Return the gain predictor's input. NaN stands for the features of a plan and its results if there is none."""
    numbers = [number for part in parts for number in part]
    return torch.tensor(numbers + [np.nan] * (FEATURES - len(numbers)), dtype=torch.float32, device="cpu")


def _solve_on_crops(evidence: Evidence, plans: Sequence[Plan]) -> list[_Solved]:
    shape, request = evidence.image.shape[1:], evidence.request
    windows = [tuple(slice(0, size) for size in shape)]
    if not evidence.budget.compares_whole:
        windows = trial_windows(evidence, evidence.budget.crops, max(max(plan.psf.shape) for plan in plans))
        request = request_for_crops(evidence)
    crops = [_Solved(evidence.image[:, *window].contiguous(), [], []) for window in windows]
    for number, (window, crop) in enumerate(zip(windows, crops, strict=True)):
        for index, plan in enumerate(plans):
            progress.advance("comparing results", number * len(plans) + index, len(windows) * len(plans))
            local = plan.within(window, shape)
            restored, n_iter = deconvolve(crop.photo, local, request)
            assessment = assess_for_fusion(crop.photo, restored, local, evidence.white, request.backend, shape.numel())
            crop.assessments.append(assessment)
            crop.iterations.append(n_iter)
    return crops


def _usages(crops: list[_Solved]) -> list[Usage]:
    """Return how much the fusion network would use each plan's result, over all the crops."""
    weights = torch.cat([fusion_weights(crop.assessments).flatten(1) for crop in crops], 1)
    leads = ((weights == weights.amax(0)) & (weights.sum(0) > 0.5)).float().mean(1)
    return list(map(Usage, weights.mean(1).tolist(), leads.tolist()))
