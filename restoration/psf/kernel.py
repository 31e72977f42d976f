"""A PSF as the solvers take it, and the checks on any that a user brings."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np
import torch

from restoration.errors import InputError, warn
from restoration.psf import PSF_FORMS, build_shape
from restoration.psf.optics import Optics
from restoration.psf.shapes import Array


@dataclass(frozen=True, eq=False)
class Psf:
    """Weights that sum to 1, as (depth, height, width) and without a zero margin."""

    weights: Array
    centre: tuple[int, ...]
    rank: int  # How many of the last axes are spatial.
    voxel: tuple[float | None, ...] = (None, None, None)  # In µm, where its file says.
    error: float = 0.0  # For one that was found: the noise that its faults amount to, as a share of the range.

    @property
    def is_blur(self) -> bool:
        return self.weights.size > 1

    @property
    def shape(self) -> tuple[int, ...]:
        return self.weights.shape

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


def no_blur(rank: int) -> Psf:
    return Psf(np.ones((1, 1, 1)), (0, 0, 0), rank)


def make_psf(psf: Any, name: str = "the PSF") -> Psf:
    """Check and normalise a spec or an array, whose centre is at index size // 2."""
    if isinstance(psf, Psf):
        return psf
    weights = build_shape(psf) if isinstance(psf, str) else _from_array(psf, name)
    if isinstance(weights, Optics):
        raise InputError(f"{psf} needs the voxel's size, which is not known here; give the PSF as an array")
    _warn_if_off_centre(weights.reshape((1,) * (3 - weights.ndim) + weights.shape), name)
    return normalised(weights)


def normalised(weights: Array) -> Psf:
    """Of an array that is known to be a PSF."""
    rank = weights.ndim
    weights = weights.reshape((1,) * (3 - rank) + weights.shape) / weights.sum()
    kept, centre = [], []
    for axis, used in enumerate(np.nonzero(weights)):
        middle = weights.shape[axis] // 2
        first = min(int(used.min()), middle)
        kept.append(slice(first, max(int(used.max()), middle) + 1))
        centre.append(middle - first)
    return Psf(weights[tuple(kept)].copy(), tuple(centre), rank)


class Unknown(Enum):
    """A blur that is to be found from the picture, by its spec."""

    MOTION = "motion:auto"
    ANY = "auto"

    @property
    def rank(self) -> int:
        return 2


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


def parse_psf(psf: Any) -> Psf | Optics | Unknown:
    """As `make_psf`, for a blur that may still have to be found, or sampled at the image's voxels."""
    if isinstance(psf, str):
        if (spec := psf.replace(" ", "").lower()) in [blur.value for blur in Unknown]:
            return Unknown(spec)
        if isinstance(shape := build_shape(psf), Optics):
            return shape
    return psf if isinstance(psf, Unknown | Optics) else make_psf(psf)


def _from_array(psf: Any, name: str) -> Array:
    if isinstance(psf, torch.Tensor):
        psf = psf.detach().cpu()
        psf = (psf.double() if psf.is_floating_point() else psf).numpy()
    weights = np.asarray(psf)
    if weights.dtype.kind not in "buif":
        raise InputError(f"{name} must be an array of real numbers, or one of {PSF_FORMS}")
    weights = weights.astype(np.float64)
    if not 1 <= weights.ndim <= 3 or weights.size == 0:
        raise InputError(f"{name} has shape {weights.shape}; it needs 1, 2 or 3 axes, none of them empty")
    if not np.isfinite(weights).all():
        raise InputError(f"{name} contains NaN or infinite values")
    if not weights.any():
        raise InputError(f"{name} is all zero")
    if weights.sum() <= 1e-12 * np.abs(weights).sum():
        raise InputError(f"{name} has a sum of {weights.sum():.3g}; a blur needs a positive sum")
    return weights


def _warn_if_off_centre(weights: Array, name: str) -> None:
    for axis, size in enumerate(weights.shape):
        profile = np.abs(weights).sum(tuple(other for other in range(3) if other != axis))
        offset = np.arange(size) - size // 2
        shifted = abs(profile @ offset) / profile.sum() > max(size / 4, 2)
        wrapped = size >= 8 and profile[np.abs(offset) <= size / 4].sum() < 0.02 * profile.sum()
        if shifted or wrapped:
            warn(
                f"{name} has its mass far from its centre, so the result will be shifted or doubled; "
                "if it was saved for an FFT, centre it with numpy.fft.fftshift"
            )
            return
