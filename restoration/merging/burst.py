"""The frames of a merge: which of them can be used, which is the reference, and where the others lie on it.

Frames are loaded whenever they are needed and never kept, so memory does not grow with their number.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from restoration import progress
from restoration.arrays.missing import holds_no_data
from restoration.arrays.noise import estimate_sigma
from restoration.errors import InputError
from restoration.merging.filters import band, grey, reduction, smoothed, without_specks
from restoration.merging.records import Frames
from restoration.merging.registration import Target

_SMALLEST = 32  # Pixels. A frame with a shorter side cannot be registered.
_PROBES = 5  # The number of frames on which the reference is tested and the method is chosen.
_MOST_CANDIDATES = 4  # The number of frames that are tried as the reference.
_SHARPNESS_SIDE = 1500  # Pixels. Sharpness is measured on a picture of at most about this size.
_NOISE_SIDE = 1000  # Pixels. Noise is measured on a crop of at most this size.
_NOISE_IN_SLOPES = 0.0125  # The variance of the slopes that `_sharpness` takes, for white noise of variance 1.


class _Survey(NamedTuple):
    """What is measured on each frame alone."""

    shape: tuple[int, ...]
    sharpness: float
    noise: float


def _sharpness(frame: Tensor) -> float:
    """Return the energy of a frame's fine detail over that of its coarse detail, which does not depend on exposure.

    The fine energy is the geometric mean over two directions, so that a shake along either of them counts.
    """
    plane = grey(frame, reduction(frame, _SHARPNESS_SIDE))
    fine = smoothed(without_specks(plane), 1.0)[0, 0]
    slopes = torch.stack([fine.diff(dim=0)[:, 1:], fine.diff(dim=1)[1:]]).flatten(1).double()
    energies = torch.linalg.eigvalsh(slopes @ slopes.T / slopes.shape[1])
    energies = (energies - _NOISE_IN_SLOPES * estimate_sigma(plane) ** 2).maximum(energies / 4).clamp(min=0)
    coarse = band(plane, math.sqrt(plane.numel()) / 50, math.sqrt(plane.numel()) / 6).double().square().mean().item()
    return energies.prod().sqrt().item() / coarse if coarse else 0.0


def _middle(frame: Tensor) -> Tensor:
    top, left = (max(side - _NOISE_SIDE, 0) // 2 for side in frame.shape[2:])
    return frame[..., top : top + _NOISE_SIDE, left : left + _NOISE_SIDE].contiguous()


class Burst:
    """Several frames with their reference.

    Attributes:
        reference: the index of the frame whose geometry the result has, and `image`, that frame itself.
        dropped: for each frame that has been left out so far, the reason, as a phrase that follows its name.
        unused: the indices of frames that fit, but are too blurred to add anything.
    """

    def __init__(self, frames: Frames, reference: int | None) -> None:
        self.names, self.load = frames.names, frames.load
        self.dropped: dict[int, str] = {}
        self.unused: set[int] = set()
        self.surveys = dict(self._survey())
        self._drop_other_sizes(reference)
        self._choose_reference(reference)

    def _survey(self) -> Iterator[tuple[int, _Survey]]:
        for index in counted("measuring the frames", range(len(self.names))):
            try:
                frame = self.load(index)
            except InputError as error:
                self.dropped[index] = str(error)
                continue
            if holds_no_data(frame):
                self.dropped[index] = "it holds no data"
            elif min(frame.shape[2:]) < _SMALLEST:
                self.dropped[index] = f"it is less than {_SMALLEST} pixels across"
            else:
                yield index, _Survey(tuple(frame.shape), _sharpness(frame), estimate_sigma(_middle(frame)))

    def _drop_other_sizes(self, reference: int | None) -> None:
        if reference in self.dropped or not self.surveys:
            raise self._refusal()
        commonest = Counter(survey.shape for survey in self.surveys.values()).most_common(1)[0][0]
        shape = commonest if reference is None else self.surveys[reference].shape
        for index, survey in self.surveys.items():
            if survey.shape != shape:
                self.dropped[index] = f"its size is {_size(survey.shape)}, not {_size(shape)}"
        if len(self.usable) < 2:
            raise self._refusal()

    def _choose_reference(self, given: int | None) -> None:
        """Take the sharpest frame that most of the probes match, so that a stray picture is never the reference."""
        best: tuple[int, int] | None = None  # The number of probes that match, and the frame.
        tried: dict[int, dict[int, np.ndarray | None]] = {}
        for candidate in self.sharpest_first[:_MOST_CANDIDATES] if given is None else [given]:
            self._adopt(candidate, tried.setdefault(candidate, {}))
            others = self.others
            probes = [others[round(at)] for at in np.linspace(0, len(others) - 1, min(_PROBES, len(others)))]
            count = sum(self._locate(index, self.load(index)) is not None for index in counted("registering", probes))
            best = (count, candidate) if best is None or count > best[0] else best
            if 2 * count >= len(probes):
                break
        assert best is not None
        if best[1] != self.reference:
            self._adopt(best[1], tried[best[1]])

    def _adopt(self, reference: int, homographies: dict[int, np.ndarray | None]) -> None:
        self.reference, self.image, self._homographies = reference, self.load(reference), homographies
        self._target = Target(self.image)

    def _locate(self, index: int, frame: Tensor) -> np.ndarray | None:
        if index not in self._homographies:
            self._homographies[index] = self._target.locate(frame)
        return self._homographies[index]

    @property
    def probes(self) -> list[int]:
        """The indices of the first few frames found to match the reference. They are spread over the burst."""
        return [index for index, homography in self._homographies.items() if homography is not None][:_PROBES]

    @property
    def usable(self) -> list[int]:
        """The indices of the frames that are neither dropped nor unused."""
        return [index for index in self.surveys if index not in self.dropped and index not in self.unused]

    @property
    def others(self) -> list[int]:
        """The indices of the usable frames other than the reference."""
        return [index for index in self.usable if index != self.reference]

    @property
    def sharpest_first(self) -> list[int]:
        """The indices of the usable frames, by falling sharpness."""
        return sorted(self.usable, key=lambda index: -self.surveys[index].sharpness)

    def keep_sharpest(self, count: int) -> None:
        """Pass over all but that many of the sharpest frames. The reference always stays."""
        self.unused |= set(self.sharpest_first[count:]) - {self.reference}

    def located(self, stage: str, indices: Sequence[int]) -> Iterator[tuple[int, Tensor, np.ndarray]]:
        """Yield the index, the pixels and the homography of each of these frames, and drop those that do not match."""
        for index in counted(stage, sorted(indices)):
            frame = self.load(index)
            if (homography := self._locate(index, frame)) is None:
                self.dropped[index] = f"it cannot be matched to the scene of {self.names[self.reference]}"
            else:
                yield index, frame, homography
        if not self.others:
            raise self._refusal()

    def reasons(self) -> Iterator[str]:
        """Yield, for each reason to drop a frame, the names of the frames and that reason."""
        for reason in dict.fromkeys(self.dropped.values()):
            names = [self.names[index] for index in sorted(self.dropped) if self.dropped[index] == reason]
            yield f"{', '.join(names)} ({reason})"

    def _refusal(self) -> InputError:
        return InputError(f"the frames cannot be merged, because these do not fit: {'; '.join(self.reasons())}")


def counted(stage: str, indices: Sequence[int]) -> Iterable[int]:
    """Yield the indices, and report the progress of that stage."""
    for done, index in enumerate(indices):
        progress.advance(stage, done, len(indices))
        yield index
    progress.advance(stage, len(indices), len(indices))


def _size(shape: tuple[int, ...]) -> str:
    return f"{shape[3]}×{shape[2]} with {shape[0]} channel{'s' * (shape[0] > 1)}"
