"""The judge's training loss: the error of the blend that it makes of real attempts, and of the gain that it expects."""

import functools
import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.judge import CELL, Judge, Verdict, blend, local_mean
from restoration.training.attempts import make_case
from restoration.training.scenes import Scenes

CASES = 3500
_CROPS, _CROP, _HALVED_SHARE = 4, 128, 0.12
_GAIN_WEIGHT, _LEAD_WEIGHT, _CHOICE_WEIGHT, _CLOSE_CALL = 0.25, 0.4, 1.0, 0.6  # The last is in dB.
_FINEST_ERROR = 0.006**2  # Errors below this are not worth chasing.
_SLOPE_WEIGHT = 0.5  # Errors in slopes count too, or a timid, half-blurred blend would do best.
_HARM_WEIGHT = 1.0  # A picture that is worse than the photo costs so much more than a better one earns.
_HAS_BFLOAT16 = "avx512_bf16" in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else False


class Cases:
    """Those that a folder holds. They take seconds each to make, so they are kept."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @functools.cached_property
    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("*.npy"))

    def make(self, scenes: Scenes, count: int) -> None:
        self._folder.mkdir(exist_ok=True)
        for number in range(count):
            if not (self._folder / f"{number}.npy").exists():
                make_case(scenes, number, self._folder)

    def crops(self, rng: np.random.Generator) -> Tensor:
        """(4, crops, 3, side, side): the truths, the photos and two attempts."""
        files = [self._files[index] for index in rng.integers(len(self._files), size=_CROPS)]
        return torch.from_numpy(np.stack([_crop(np.load(file, mmap_mode="r"), rng) for file in files], 1))


def _crop(case: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Of its truth, its photo and two of its attempts; turned and recoloured at random."""
    attempts = 2 + np.resize(rng.permutation(len(case) - 2), 2)
    # A long blur's result is judged at half its size.
    shrink = 2 if case.shape[-1] >= 2 * _CROP and rng.random() < _HALVED_SHARE else 1
    side, room = shrink * _CROP, case.shape[-1] - shrink * _CROP
    top, left = rng.integers(-12, room + 12, 2).clip(0, room)
    part = case[..., top : top + side, left : left + side][[0, 1, *attempts]]
    crop = functional.avg_pool2d(torch.from_numpy(part).float(), shrink).numpy()
    crop = np.rot90(crop[:, rng.permutation(3) % crop.shape[1]], int(rng.integers(4)), (2, 3))
    crop = crop.mean(1, keepdims=True).repeat(3, 1) if rng.random() < 0.1 else crop
    return crop[..., ::-1] if rng.random() < 0.5 else crop


def _decibels(picture: Tensor, truth: Tensor) -> Tensor:
    error = picture - truth
    slopes = sum(error.diff(dim=axis).square().mean((1, 2, 3)) for axis in (2, 3))
    return 10 * (error.square().mean((1, 2, 3)) + _SLOPE_WEIGHT * slopes + _FINEST_ERROR).log10()


def _regret(picture: Tensor, photo: Tensor, truth: Tensor) -> Tensor:
    """The picture's error over the photo's, in dB."""
    excess = _decibels(picture, truth) - _decibels(photo, truth)
    return (excess + _HARM_WEIGHT * excess.relu()).mean()


def _local_decibels(picture: Tensor, truth: Tensor, side: int) -> Tensor:
    errors = functional.avg_pool2d((picture - truth).square().mean(1, keepdim=True), CELL)
    return 10 * (local_mean(errors, side) + _FINEST_ERROR).log10()


def judge_loss(judge: Judge, cases: Cases, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    truth, photo, *attempts = cases.crops(rng)
    with torch.autocast("cpu", torch.bfloat16, enabled=_HAS_BFLOAT16):
        verdicts = [Verdict(*(part.float() for part in judge(photo, attempt))) for attempt in attempts]
    loss = _regret(blend(photo, verdicts), photo, truth)
    before = _local_decibels(photo, truth, 5)
    gains = [(before - _local_decibels(one, truth, 5)).clamp(-8, 20) for one in attempts]
    for verdict, gain in zip(verdicts, gains, strict=True):
        alone = _regret(blend(photo, [verdict]), photo, truth)
        loss = loss + alone / 2 + _GAIN_WEIGHT * functional.smooth_l1_loss(verdict.gain, gain)
    # The contest asks only which leads, and by how much. What both misjudge in the scene cancels there.
    expected, lead = ((first - second).mean((1, 2, 3)) for first, second in ([v.gain for v in verdicts], gains))
    loss = loss + _LEAD_WEIGHT * functional.smooth_l1_loss(expected, lead, beta=_CLOSE_CALL)
    # Being told which is best, cell by cell, teaches much sooner than the blend's error alone does.
    errors = torch.cat([_local_decibels(one.detach(), truth, 3) for one in (photo, *(v.mended for v in verdicts))], 1)
    trusts = functional.pad(functional.avg_pool2d(torch.cat([v.trust for v in verdicts], 1), CELL), (0, 0, 0, 0, 1, 0))
    return "judge", loss / 2 + _CHOICE_WEIGHT * functional.cross_entropy(trusts, (-errors / _CLOSE_CALL).softmax(1))
