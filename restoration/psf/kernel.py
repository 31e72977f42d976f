"""Point spread functions: the named ones, and the checks on any that a user brings."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from restoration.errors import InputError, warn
from restoration.options import PSF_FORMS

Array = NDArray[np.float64]
LARGEST_SPEC = 4097


@dataclass(frozen=True, eq=False)
class Psf:
    """Weights that sum to 1, as (depth, height, width) and without a zero margin."""

    weights: Array
    centre: tuple[int, ...]
    rank: int  # How many of the last axes are spatial.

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
    weights = _from_spec(psf) if isinstance(psf, str) else _from_array(psf, name)
    rank = weights.ndim
    weights = weights.reshape((1,) * (3 - rank) + weights.shape) / weights.sum()
    _warn_if_off_centre(weights, name)
    kept, centre = [], []
    for axis, used in enumerate(np.nonzero(weights)):
        middle = weights.shape[axis] // 2
        first = min(int(used.min()), middle)
        kept.append(slice(first, max(int(used.max()), middle) + 1))
        centre.append(middle - first)
    return Psf(weights[tuple(kept)].copy(), tuple(centre), rank)


def parse_psf(psf: Any) -> Psf | None:
    """As `make_psf`, with None for a motion blur that is still to be estimated."""
    return None if isinstance(psf, str) and psf.replace(" ", "").lower() == "motion:auto" else make_psf(psf)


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


def _offsets(size: float) -> Array:
    if size != int(size) or not 1 <= size <= LARGEST_SPEC:
        raise ValueError(f"its size must be a whole number of pixels from 1 to {LARGEST_SPEC}")
    return np.arange(int(size), dtype=np.float64) - int(size) // 2


def _uniform(size: float) -> Array:
    return np.ones((len(_offsets(size)),) * 2)


def _gaussian(sigma: float, size: float | None = None) -> Array:
    profile = np.exp(-0.5 * (_offsets(2 * math.ceil(3 * sigma) + 1 if size is None else size) / sigma) ** 2)
    return np.outer(profile, profile)


def _disk(radius: float) -> Array:
    """Rim pixels count by about the part of them that the disk covers."""
    offsets = _offsets(2 * math.ceil(radius) + 1)
    return np.clip(radius + 0.5 - np.hypot(*np.ix_(offsets, offsets)), 0, 1)


def motion(length: float, degrees: float = 0.0) -> Array:
    """A line one pixel wide, anticlockwise from the horizontal as the image is displayed."""
    offsets = _offsets(2 * math.ceil(length / 2) + 1)
    up, right = -offsets[:, None], offsets[None, :]
    cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
    along, across = right * cos + up * sin, up * cos - right * sin
    weights = np.clip((length + 1) / 2 - np.abs(along), 0, 1) * np.clip(1 - np.abs(across), 0, 1)
    return np.where(weights > 1e-9, weights, 0)


# Each name's builder, and the most numbers that it takes.
_NAMED: dict[str, tuple[Callable[..., Array], int]] = {
    "uniform": (_uniform, 1),
    "gaussian": (_gaussian, 2),
    "disk": (_disk, 1),
    "motion": (motion, 2),
}


def is_spec(text: str) -> bool:
    return text.partition(":")[0].strip().lower() in _NAMED


def _from_spec(spec: str) -> Array:
    name, _, arguments = spec.partition(":")
    try:
        build, most = _NAMED[name.strip().lower()]
        numbers = [float(number) for number in arguments.split(",")]
    except (KeyError, ValueError):
        numbers, most = [], 0
    if not 1 <= len(numbers) <= most:
        raise InputError(f"bad PSF spec {spec!r}; write {PSF_FORMS}")
    try:
        if not (all(map(math.isfinite, numbers)) and numbers[0] > 0):
            raise ValueError("its numbers must be finite, and the first one positive")
        return build(*numbers)
    except ValueError as error:
        raise InputError(f"bad PSF spec {spec!r}: {error}") from None
