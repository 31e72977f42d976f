"""Solves the shortlisted plans on the same pixels, and finds the blend of their results that gains most.

The gain predictor learned from small pictures that are full of detail. A larger one is therefore scored part by part,
and each part counts by its detail, as its error does.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.crops import Window
from restoration.blind import selection
from restoration.blind.constants import TINY
from restoration.blind.evidence.grey import luma
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fusion import assess_for_fusion
from restoration.blind.prediction import Result, gain_of_blend
from restoration.blind.records import ExpectedGain, Tuned, View
from restoration.blind.trials import deconvolve, request_for_crops, trial_side, trial_windows
from restoration.choose.plan import Hints, Plan
from restoration.learned.fusion_network import Assessment
from restoration.request import Request

_RUNNER_UP_BIAS = -1.0  # Logits. Where the fusion network has no preference, the best result gets about three quarters.


class Choice(NamedTuple):
    """The plans to fuse, the best first, and what their blend is expected to gain."""

    plans: list[Plan]
    gain: ExpectedGain


class _Solved(NamedTuple):
    """A plan, and its result in each of the views on which the plans are compared."""

    plan: Plan
    results: list[Result]

    def as_runner_up(self) -> "_Solved":
        """Return the plan and its results with lower logits, so that they get less weight in a blend.

        The fusion network sees only the pixels. The gain predictor knows more, and has ranked another plan higher.
        """

        def lowered(assessment: Assessment) -> Assessment:
            return assessment._replace(logit=assessment.logit + _RUNNER_UP_BIAS)

        plan = self.plan.with_method(logit_bias=_RUNNER_UP_BIAS)
        if plan.hints.assessment is not None:
            plan = replace(plan, hints=plan.hints._replace(assessment=lowered(plan.hints.assessment)))
        return _Solved(plan, [one._replace(assessment=lowered(one.assessment)) for one in self.results])


def compare(evidence: Evidence, shortlist: Sequence[Tuned]) -> Choice:
    """Return the best plan, and each further one that is likely to improve the blend, as far as the budget allows.

    If the budget lets them be solved on the whole picture, each plan carries its result in its `hints`, so that the
    pipeline need not solve it again. Otherwise they are compared on crops.
    """
    is_whole, widest = evidence.budget.compares_whole, max(max(one.plan.psf.shape) for one in shortlist)
    windows = _tiles(evidence, widest) if is_whole else trial_windows(evidence, widest)
    views, solved = [View(window, slice(None), 1) for window in windows], []
    for done, tuned in enumerate(shortlist):
        progress.advance("comparing results", done, len(shortlist))
        solved.append((_solved_whole if is_whole else _solved_on_crops)(evidence, tuned, windows))
    details = torch.stack([_detail(view.of(evidence.image)) for view in views]).cpu().numpy() + TINY

    def gain_of(*blended: _Solved) -> ExpectedGain:
        by_view = zip(views, zip(*(one.results for one in blended), strict=True), strict=True)
        return _pooled([gain_of_blend(evidence, view, results) for view, results in by_view], details / details.sum())

    (gain, best), *others = sorted(((gain_of(one), one) for one in solved), key=lambda pair: -pair[0].cautious)
    kept = [best]
    for _, other in () if selection.stands_alone(best.results[0].hypothesis) else others:
        if len(kept) >= evidence.budget.max_solves:
            break
        other = other.as_runner_up()
        if selection.prefers_blend(blend := gain_of(*kept, other), gain, needs_solve=not is_whole):
            kept, gain = [*kept, other], blend
    return Choice([one.plan for one in kept], gain)


def _pooled(gains: Sequence[ExpectedGain], weights: np.ndarray) -> ExpectedGain:
    """Return the expected gain of a picture from those of its parts, whose weights sum to 1.

    The errors of the parts' predictions partly cancel, so the cautious gain moves towards the median.
    """
    mean = ExpectedGain(*(weights @ np.array(gains)).tolist())
    doubt = max(mean.median - mean.cautious, 0)
    return mean._replace(cautious=mean.cautious + doubt * (1 - float(np.linalg.norm(weights))))


def _tiles(evidence: Evidence, kernel_side: int) -> list[Window]:
    """Return windows that cover the picture, each at least as large as a trial crop if the picture is."""
    side = trial_side(kernel_side)
    edges = (np.linspace(0, size, max(size // side, 1) + 1, dtype=int).tolist() for size in evidence.image.shape[1:])
    return list(itertools.product(*([slice(*pair) for pair in itertools.pairwise(one)] for one in edges)))


def _detail(image: Tensor) -> Tensor:
    """Return the mean squared gradient of the brightness, at a scale at which noise adds little."""
    coarse = functional.avg_pool2d(luma(image)[None], 4)
    return coarse.diff(dim=1).square().mean() + coarse.diff(dim=2).square().mean()


def _solved_whole(evidence: Evidence, tuned: Tuned, tiles: Sequence[Window]) -> _Solved:
    assessment, n_iter = _solution(evidence, evidence.image, tuned.plan, evidence.request)
    shape = evidence.image.shape[1:]
    planes = assessment._replace(gain=functional.interpolate(assessment.gain, shape[1:]))
    results = [
        Result(tuned.hypothesis, tuned.plan.within(tile, shape), Assessment(*(one[:, *tile] for one in planes)))
        for tile in tiles
    ]
    return _Solved(replace(tuned.plan, hints=Hints(assessment=assessment, n_iter=n_iter)), results)


def _solved_on_crops(evidence: Evidence, tuned: Tuned, crops: Sequence[Window]) -> _Solved:
    results = []
    for crop in crops:
        plan = tuned.plan.within(crop, evidence.image.shape[1:])
        assessment = _solution(evidence, evidence.image[:, *crop].contiguous(), plan, request_for_crops(evidence))[0]
        results.append(Result(tuned.hypothesis, plan, assessment))
    return _Solved(tuned.plan, results)


def _solution(evidence: Evidence, photo: Tensor, plan: Plan, request: Request) -> tuple[Assessment, int]:
    """Return the plan's assessed result on the photo or a crop of it, and the number of iterations that it took."""
    restored, n_iter = deconvolve(photo, plan, request)
    return assess_for_fusion(photo, restored, plan, evidence.white, request.backend, evidence.image[0].numel()), n_iter
