"""The fusion network's training loss: the error of its blend of real restorations, and of its predicted gains."""

import functools
import sys
from pathlib import Path

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned.fusion_network import CELL, Assessment, FusionNetwork, blend, local_mean
from restoration.training.fusion_examples import make_case
from restoration.training.scenes import Scenes

CASES = 3500
_CROPS, _CROP, _HALVED_SHARE = 4, 128, 0.12
_GAIN_WEIGHT, _LEAD_WEIGHT, _CHOICE_WEIGHT, _CLOSE_CALL = 0.25, 0.4, 1.0, 0.6  # The last is in dB.
_FINEST_ERROR = 0.006**2  # Errors below this are not worth chasing.
_GRADIENT_WEIGHT = 0.5  # Errors in gradients count too; otherwise a half-blurred blend would score best.
_HARM_WEIGHT = 1.0  # A loss against the photo costs this much extra for each dB.
_HAS_BFLOAT16 = "avx512_bf16" in Path("/proc/cpuinfo").read_text() if sys.platform == "linux" else False


class Cases:
    """A folder of training examples. Each takes seconds to make, so they are kept on disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @functools.cached_property
    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("*.npy"))

    def make(self, scenes: Scenes, count: int) -> None:
        """Make those of the first `count` examples that the folder lacks."""
        self._folder.mkdir(exist_ok=True)
        for number in range(count):
            if not (self._folder / f"{number}.npy").exists():
                make_case(scenes, number, self._folder)

    def crops(self, rng: np.random.Generator) -> Tensor:
        """Return a batch as (4, crops, 3, side, side): the truths, the photos and two restorations of each."""
        files = [self._files[index] for index in rng.integers(len(self._files), size=_CROPS)]
        return torch.from_numpy(np.stack([_crop(np.load(file, mmap_mode="r"), rng) for file in files], 1))


def _crop(case: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return one crop of an example's truth, photo and two restorations, rotated and recoloured at random."""
    restorations = 2 + np.resize(rng.permutation(len(case) - 2), 2)
    # The restoration of a long blur is assessed at half size.
    shrink = 2 if case.shape[-1] >= 2 * _CROP and rng.random() < _HALVED_SHARE else 1
    side, room = shrink * _CROP, case.shape[-1] - shrink * _CROP
    top, left = rng.integers(-12, room + 12, 2).clip(0, room)
    part = case[..., top : top + side, left : left + side][[0, 1, *restorations]]
    crop = functional.avg_pool2d(torch.from_numpy(part).float(), shrink).numpy()
    crop = np.rot90(crop[:, rng.permutation(3) % crop.shape[1]], int(rng.integers(4)), (2, 3))
    crop = crop.mean(1, keepdims=True).repeat(3, 1) if rng.random() < 0.1 else crop
    return crop[..., ::-1] if rng.random() < 0.5 else crop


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


def fusion_loss(network: FusionNetwork, cases: Cases, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    """Return the loss's name and its value on a fresh batch of crops."""
    truth, photo, *restorations = cases.crops(rng)
    with torch.autocast("cpu", torch.bfloat16, enabled=_HAS_BFLOAT16):
        assessments = [Assessment(*(part.float() for part in network(photo, restored))) for restored in restorations]
    loss = _regret(blend(photo, assessments), photo, truth)
    before = _local_decibels(photo, truth, 5)
    gains = [(before - _local_decibels(one, truth, 5)).clamp(-8, 20) for one in restorations]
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
