"""Scores `restore` with no option on generated photos of every kind, on real pairs, and on photos that need nothing."""

import itertools
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.metrics import structural_similarity
from skimage.registration import phase_cross_correlation

from benchmarks import cases
from benchmarks.report import show
from restoration import psnr, restore
from restoration.training.drawings import DRAWINGS, drawn
from restoration.training.scenes import crop
from restoration.training.searches import UNHARMED
from restoration.training.synthetic_photos import KINDS, MARGIN, shoot

# No network was trained on these, nor on the drawings of these seeds.
_SCENES = ("astronaut", "coffee", "chelsea", "rocket", "motorcycle", "immunohistochemistry", "camera", "barbara")
_SIDE, _FIRST_SEED, _BORDER = 256, 10**6, 24


def _scene(rng: np.random.Generator, side: int) -> np.ndarray:
    if rng.random() < 0.25:
        return drawn(str(rng.choice(list(DRAWINGS))), rng, side)
    photo = Image.fromarray(cases.eight_bits(cases.sample(str(rng.choice(_SCENES)), colour=True))).convert("RGB")
    scale = max(side / min(photo.size), 1)
    return crop(np.asarray(photo.resize([round(scale * size) for size in photo.size])), side, rng)


def score(image: np.ndarray, truth: np.ndarray) -> tuple[float, float]:
    """Return the PSNR and SSIM of the brightness at the best shift, because a blur is found only up to a shift."""
    image, truth = (one @ (0.299, 0.587, 0.114) if one.ndim == 3 else one for one in (image, truth))
    shift = phase_cross_correlation(truth, image, upsample_factor=10, normalization=None)[0].clip(-_BORDER, _BORDER)
    inner = (slice(_BORDER, -_BORDER),) * 2
    best = max((image, ndimage.shift(image, shift, mode="nearest")), key=lambda one: psnr(one[inner], truth[inner]))
    return psnr(best[inner], truth[inner]), float(structural_similarity(best[inner], truth[inner], data_range=1))


class Outcome(NamedTuple):
    """What `restore` did to one generated photo, in dB."""

    gain: float
    surprise: float  # How far `expected_gain` lay from that gain. It is NaN if the photo was left unchanged.


def outcome(kind: str, number: int, side: int = _SIDE) -> Outcome:
    """Return the outcome on one seeded, generated photo."""
    rng = np.random.default_rng([_FIRST_SEED, KINDS.index(kind), number])
    shot = shoot(rng, kind, *(_scene(rng, side + 2 * MARGIN) for _ in range(2)))
    photo, *truths = (np.moveaxis(one, 0, -1).squeeze() for one in (shot.photo, shot.truth, shot.truth_for(shot.photo)))
    with warnings.catch_warnings(action="ignore"):
        result = restore(cases.eight_bits(photo))
    # What is sharp but noisy may be left alone, or denoised.
    gain = max(min(score(result.image, one)[0], UNHARMED) - min(score(photo, one)[0], UNHARMED) for one in truths)
    is_predicted = result.changed and result.expected_gain is not None
    return Outcome(gain, abs(result.expected_gain - gain) if is_predicted else math.nan)


def generated(shots: int) -> None:
    """Print the gains, the losses and the error of `expected_gain` for each kind of generated photo."""
    found = {kind: [outcome(kind, number) for number in range(shots)] for kind in KINDS}
    found["all"] = list(itertools.chain(*found.values()))
    found[f"long shake, at {2 * _SIDE} pixels"] = [outcome("long shake", number, 2 * _SIDE) for number in range(shots)]
    rows = []
    for kind, outcomes in found.items():
        gains, surprises = np.transpose(outcomes)
        surprise = f"{np.nanmedian(surprises):.2f}" if np.isfinite(surprises).any() else ""
        rows.append([kind, len(gains), f"{gains.mean():.2f}", (gains < -0.5).sum(), f"{min(*gains, 0):.2f}", surprise])
    columns = ["kind", "shots", "mean gain", "losses over 0.5", "worst loss", "median error of expected_gain"]
    show("Generated shots, nothing given: dB", columns, rows)


def real(data: Path | None) -> None:
    """Print the scores on the real pairs in the data folder, and how much its ordinary photos change."""
    rows: list[list[Any]] = []
    for path, truth in cases.pairs(data, "pairs", "varying"):
        photo = cases.read(path)
        before, after = score(photo, truth), score(restore(cases.eight_bits(photo)).image, truth)
        rows.append([path.name, *(f"{value:.2f}" for value in (before[0], after[0])), f"{after[1] - before[1]:+.3f}"])
    show("Pairs with a truth, nothing given (needs --data)", ["picture", "input, dB", "restore, dB", "SSIM"], rows)
    photos = [cases.eight_bits(cases.read(path)) for path in sorted(data.glob("ordinary/*"))] if data else []
    if scores := [psnr(restore(photo).image, photo) for photo in photos]:
        print(f"\nOf {len(scores)} ordinary photos, the most changed scores {min(scores):.1f} dB against its input.")
