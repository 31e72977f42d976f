"""A PSF as the solvers take it, and the checks on any that a user brings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

import numpy as np
import torch

from restoration.errors import InputError
from restoration.psf import PSF_FORMS
from restoration.psf.measured import resample_psf
from restoration.psf.shapes import Array


@dataclass(frozen=True, eq=False)
class Psf:
    """Weights that sum to 1, as (depth, height, width) and without a zero margin."""

    weights: Array
    centre: tuple[int, ...]
    rank: int  # How many of the last axes are spatial.
    voxel: tuple[float | None, ...] = (None, None, None)  # In µm, where its file says.
    error: float = 0.0  # The noise level that its inaccuracy amounts to, as a share of the image's range.
    is_estimated: bool = False  # Whether blind deconvolution estimated it from a photo.

    @property
    def is_blur(self) -> bool:
        return self.weights.size > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape

    @property
    def each(self) -> Array:
        """The weights of every PSF that it stands for."""
        return self.weights[None]

    @property
    def varies(self) -> bool:
        return False

    @property
    def length(self) -> float:
        """That of a line that spreads light as far. For many PSFs it is their mean."""
        variances = np.zeros(len(self.each))
        for axis in (1, 2, 3):
            shares, places = self.each.sum(tuple({1, 2, 3} - {axis})), np.arange(self.shape[axis - 1])
            variances += shares @ places**2 - (shares @ places) ** 2
        return float(np.sqrt(12 * variances.clip(0)).mean())

    def within(self, window: Sequence[slice], shape: Sequence[int]) -> "Psf":
        """For that part of an image of that shape."""
        return self

    def over(self, window: Sequence[slice], shape: Sequence[int]) -> "Psf":
        """The other way round."""
        return self

    def at_centre(self) -> "Psf":
        return self

    def enlarged(self, ratio: float) -> "Psf":
        """For a picture that is so many times as large."""
        if ratio == 1:
            return self
        resized = normalised(resample_psf(self.centred(), [1 / ratio] * 2))
        return replace(resized, error=self.error, is_estimated=self.is_estimated)

    def absolute(self) -> "Psf":
        return replace(self, weights=np.abs(self.weights))

    def centred(self) -> Array:
        """As users give one: of its own rank, with its centre at index size // 2."""
        padding = [(max(before - after, 0), max(after - before, 0)) for before, after in self.margins]
        padded = np.pad(self.weights, padding)
        return padded.reshape(padded.shape[-self.rank :])

    @property
    def margins(self) -> list[tuple[int, int]]:
        """How far the blur reaches before and after a pixel, along each axis."""
        return [(size - 1 - centre, centre) for size, centre in zip(self.weights.shape, self.centre, strict=True)]

    def separated(self) -> tuple[Array, Array] | None:
        """The column and the row whose outer product is this PSF, if there are such."""
        if len(self.weights) > 1:
            return None
        plane = self.weights[0]
        column, row = plane.sum(1), plane.sum(0)
        return (column, row) if np.abs(np.outer(column, row) - plane).sum() <= 1e-12 else None


class LeftAlone(Psf):
    """That of a channel that is to be copied as it is."""


def left_alone(rank: int = 2) -> Psf:
    return LeftAlone(np.ones((1, 1, 1)), (0, 0, 0), rank)


def no_blur(rank: int) -> Psf:
    return Psf(np.ones((1, 1, 1)), (0, 0, 0), rank)


def normalised(weights: Array) -> Psf:
    """Of an array that is known to be a PSF."""
    rank = weights.ndim
    weights = weights.reshape((1,) * (3 - rank) + weights.shape) / weights.sum()
    kept, centre = support(weights)
    return Psf(weights[kept].copy(), centre, rank)


def support(weights: Array) -> tuple[tuple[slice, ...], tuple[int, ...]]:
    """The least window that holds the centre and all that is not zero; and where the centre lies in it."""
    kept, centre = [], []
    for axis, used in enumerate(np.nonzero(weights)):
        middle = weights.shape[axis] // 2
        first = min(int(used.min()), middle)
        kept.append(slice(first, max(int(used.max()), middle) + 1))
        centre.append(middle - first)
    return tuple(kept), tuple(centre)


class Unknown(Enum):
    """A blur that is to be found from the picture, by its spec."""

    MOTION = "motion:auto"
    ANY = "auto"
    STARS = "stars"
    BEADS = "stars in a stack"

    @property
    def rank(self) -> int:
        return 3 if self is Unknown.BEADS else 2


@dataclass(frozen=True)
class ChannelPsfs:
    """One PSF for each channel. The channels are images of a batch, `stride` apart in it."""

    psfs: tuple[Psf, ...]
    stride: int

    @property
    def rank(self) -> int:
        return self.psfs[0].rank

    @property
    def shape(self) -> tuple[int, ...]:
        """It would hold any of them."""
        return tuple(map(max, zip(*(psf.shape for psf in self.psfs), strict=True)))

    def of_image(self, index: int) -> Psf:
        return self.psfs[index // self.stride % len(self.psfs)]


def as_weights(psf: Any, name: str) -> Array:
    if isinstance(psf, list | tuple) and any(isinstance(part, torch.Tensor) for part in psf):
        psf = [as_weights(part, name) for part in psf]
    if isinstance(psf, torch.Tensor):
        psf = psf.detach().cpu()
        psf = (psf.double() if psf.is_floating_point() else psf).numpy()
    try:
        weights = np.asarray(psf)
    except ValueError:
        raise InputError(f"{name} is ragged: its parts are not all of one shape") from None
    if weights.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers, or one of {PSF_FORMS}")
    return weights.astype(np.float64)


def check_weights(weights: Array, name: str) -> None:
    if not np.isfinite(weights).all():
        raise InputError(f"{name} contains NaN or infinite values")
    if not weights.any():
        raise InputError(f"{name} is empty: it is all zero")
    if weights.sum() <= 1e-12 * np.abs(weights).sum():
        raise InputError(f"{name} has a sum of {weights.sum():.3g}; a blur needs a positive sum")
