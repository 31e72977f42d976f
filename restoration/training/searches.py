"""The gain predictor's training data: the true gain of each result that the search tries on a synthetic photo."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration.blind import search, selection
from restoration.blind.comparison import compare
from restoration.blind.evidence.grey import luma
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fusion import fuse
from restoration.blind.prediction import Result, feature_vector
from restoration.blind.records import View
from restoration.blind.settings.completion import complete_plan
from restoration.blind.trials import deconvolve
from restoration.learned.gain_predictor import SHARES
from restoration.training.drawings import drawn
from restoration.training.example_store import aligned
from restoration.training.examples import evidence_of
from restoration.training.scenes import Scenes
from restoration.training.synthetic_photos import KINDS, MARGIN, shoot

UNHARMED = 40  # dB. A photo that needs nothing counts as having this PSNR, so only a visible change is a loss.
_BORDER = 1 / 16  # Fraction of a side that is left out of a score at each edge, as aligning the result spoils it.
_REGION_SHARE = 0.08  # Of the photos. They stand for a region that a user has drawn.
_KINDS = (*KINDS, "back focus", "shake", "defocus", "roll", "portrait")  # The commonest are drawn twice as often.
_SIDE = 256
# A blur cannot be told from the scene's own repeats, so most wrong kernels are fitted to these drawings.
_REPEATING, _REPEATING_SHARE = ("pattern", "facade", "bar codes"), 0.2
# The share of a kind's photos that are twice as wide. Only those leave room for rotation and for long arcs, and have
# tiles with little detail.
_LARGE_SHARES = defaultdict(lambda: 0.08, {"roll": 0.7, "long shake": 0.6, "depth": 0.4})


class Outcomes(NamedTuple):
    """Results, one to a row, with their true gains in dB."""

    features: Tensor
    of_deblurring: Tensor  # Over the denoised photo, at each of `SHARES`.
    of_denoising: Tensor  # What the whole restoration gains over the shot, beyond that.


def _psnr(image: Tensor, truth: Tensor) -> float:
    """Return the PSNR of a (channels, 1, height, width) image's luma, at its best shift."""
    plane, true = (luma(one)[None].numpy() for one in (image, truth))
    rim = int(_BORDER * min(plane.shape[1:]))
    error = np.square(aligned(plane, true) - true)[:, rim:-rim, rim:-rim].mean()
    return float(-10 * np.log10(max(error, 10 ** (-UNHARMED / 10))))


def _scene(scenes: Scenes, rng: np.random.Generator, side: int, drawn_share: float) -> np.ndarray:
    """Return a scene with its margin. A large scene's margin is mirrored, as few training photos have room for it."""
    if drawn_share and rng.random() < _REPEATING_SHARE:
        return drawn(str(rng.choice(_REPEATING)), rng, side + 2 * MARGIN)
    if side == _SIDE:
        return scenes.view(rng, side + 2 * MARGIN, drawn_share)
    return np.pad(scenes.view(rng, side, drawn_share), ((MARGIN, MARGIN), (MARGIN, MARGIN), (0, 0)), "reflect")


def _only_denoised(evidence: Evidence) -> Tensor:
    """Return the photo as it is left if no blur is removed. White noise is then removed by the learned prior."""
    if evidence.sample.noisy is not None:
        return evidence.image
    plan = complete_plan(evidence.image, evidence.plan, evidence.request, evidence.sample)
    return deconvolve(evidence.image, plan, evidence.request)[0]


@torch.no_grad()
def outcomes_of_search(scenes: Scenes, number: int) -> Outcomes | None:
    """Return the outcomes on the photo of that number, or None if nothing was done to it. The number seeds it."""
    rng, kind = np.random.default_rng([5, number]), _KINDS[number % len(_KINDS)]
    side = 2 * _SIDE if rng.random() < _LARGE_SHARES[kind] else _SIDE
    # A defocused page behind a sharp subject would contradict the rule that no blur on a document is intentional.
    drawn_share = 0.3 * (side == _SIDE and kind != "portrait")
    shot = shoot(rng, kind, *(_scene(scenes, rng, side, drawn_share) for _ in range(2)))
    is_region = kind == "back focus" or (kind != "portrait" and rng.random() < _REGION_SHARE)
    taken, scene = (torch.from_numpy(one)[:, None].contiguous() for one in (shot.photo, shot.truth))
    rows = []

    def observe(view: View, results: Sequence[Result], numbers: Tensor) -> None:
        photo = view.of(evidence.image)
        blend = fuse(photo, [result.assessment for result in results])[0].clamp(0, 1)
        before, *after = (_psnr(photo.lerp(blend, share), view.of(ideal)) for share in (0, *SHARES))
        in_all = _psnr(blend, view.of(scene)) - _psnr(view.of(taken), view.of(scene))
        rows.append((numbers, gains := torch.tensor(after) - before, in_all - gains[-1]))

    with warnings.catch_warnings(action="ignore"):
        evidence = replace(evidence_of(taken, is_region), observer=observe)
        ideal = torch.from_numpy(shot.truth_for(evidence.image[:, 0].numpy()))[:, None]
        if evidence.plan.sensor.is_noisy:
            denoised = _only_denoised(evidence)
            gain = torch.tensor(_psnr(denoised, scene) - _psnr(taken, scene))
            rows.append((feature_vector(evidence.features), torch.zeros(len(SHARES)), gain))
        if shortlist := selection.shortlist(search.tune_all(evidence, search.screen_uniform(evidence)).tuned):
            compare(evidence, shortlist)
    return Outcomes(*map(torch.stack, zip(*rows, strict=True))) if rows else None
