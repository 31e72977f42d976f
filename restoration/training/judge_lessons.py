"""The judge's training loss: the error of the blend that it makes of real attempts, and of the gain that it expects."""

import functools
import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.judge import CELL, Judge, Verdict, blend, local_mean
from restoration.training.attempts import SIDE, make_case
from restoration.training.scenes import Scenes

CASES = 3500
_CROPS, _CROP, _HALVED_SHARE = 4, 96, 0.2
_GAIN_WEIGHT, _CHOICE_WEIGHT, _CLOSE_CALL = 0.25, 1.0, 0.6  # The last is in dB.
_FINEST_ERROR = 0.006**2  # Errors below this are not worth chasing.
_SLOPE_WEIGHT = 0.5  # Errors in slopes count too, or a timid, half-blurred blend would do best.
_HARM_WEIGHT = 0.5  # A picture that is worse than the photo costs so much more than a better one earns.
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
        """(4, crops, 3, side, side): the truths, the photos and two attempts, turned and recoloured at random."""
        files, crops = self._files, []
        for index in rng.integers(len(files), size=_CROPS):
            # A long blur's result is judged at half its size.
            case, shrink = np.load(files[index], mmap_mode="r"), 2 if rng.random() < _HALVED_SHARE else 1
            side = shrink * _CROP
            top, left = rng.integers(-12, SIDE - side + 12, 2).clip(0, SIDE - side)
            case = torch.from_numpy(case[..., top : top + side, left : left + side].astype(np.float32))
            case = functional.avg_pool2d(case, shrink).numpy()
            case = np.rot90(case[:, rng.permutation(3) % case.shape[1]], int(rng.integers(4)), (2, 3))
            case = case.mean(1, keepdims=True).repeat(3, 1) if rng.random() < 0.1 else case
            crops.append(case[..., ::-1] if rng.random() < 0.5 else case)
        return torch.from_numpy(np.stack(crops, 1))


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
    for verdict, attempt in zip(verdicts, attempts, strict=True):
        alone = _regret(blend(photo, [verdict]), photo, truth)
        gain = _local_decibels(photo, truth, 5) - _local_decibels(attempt, truth, 5)
        loss = loss + alone / 2 + _GAIN_WEIGHT * functional.smooth_l1_loss(verdict.gain, gain.clamp(-8, 20))
    # Being told which is best, cell by cell, teaches much sooner than the blend's error alone does.
    errors = torch.cat([_local_decibels(one.detach(), truth, 3) for one in (photo, *(v.mended for v in verdicts))], 1)
    trusts = functional.pad(functional.avg_pool2d(torch.cat([v.trust for v in verdicts], 1), CELL), (0, 0, 0, 0, 1, 0))
    return "judge", loss / 2 + _CHOICE_WEIGHT * functional.cross_entropy(trusts, (-errors / _CLOSE_CALL).softmax(1))
