"""From a spec, an array or a field that a user gives to a PSF as the solvers take it."""

from typing import Any

import numpy as np

from restoration.errors import InputError, warn
from restoration.psf import build_shape
from restoration.psf.field import PsfField, as_field
from restoration.psf.kernel import LeftAlone, Psf, Unknown, as_weights, check_weights, left_alone, normalised
from restoration.psf.optics import Optics
from restoration.psf.shapes import Array


def make_psf(psf: Any, name: str = "the PSF") -> Psf:
    """Check and normalise a spec or an array, whose centre is at index size // 2."""
    if isinstance(psf, Psf):
        return psf
    if isinstance(psf, PsfField):
        return as_field(psf)
    if isinstance(psf, str) and psf.strip().lower() == "none":
        return left_alone()
    weights = build_shape(psf) if isinstance(psf, str) else _from_array(psf, name)
    if isinstance(weights, Optics):
        raise InputError(f"{psf} needs the voxel's size, which is not known here; give the PSF as an array")
    _warn_if_off_centre(weights.reshape((1,) * (3 - weights.ndim) + weights.shape), name)
    return normalised(weights)


def parse_psf(psf: Any) -> Psf | Optics | Unknown:
    """As `make_psf`, for a blur that may still have to be found, or sampled at the image's voxels."""
    if isinstance(psf, str):
        if (spec := psf.replace(" ", "").lower()) in [blur.value for blur in Unknown]:
            return Unknown(spec)
        if spec == "none":
            return left_alone()
        if isinstance(shape := build_shape(psf), Optics):
            return shape
    return psf if isinstance(psf, Unknown | Optics) else make_psf(psf)


def _from_array(psf: Any, name: str) -> Array:
    weights = as_weights(psf, name)
    if weights.ndim in (4, 5) and weights.shape[:2] == (1, 1):  # As conv2d and conv3d take a kernel.
        weights = weights[0, 0]
    if not 1 <= weights.ndim <= 3 or weights.size == 0:
        advice = "; for a grid of PSFs, pass PsfField(psfs)" * (weights.ndim in (4, 6))
        raise InputError(f"{name} has shape {weights.shape}; it needs 1, 2 or 3 axes, none of them empty{advice}")
    check_weights(weights, name)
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


def in_one_rank(psfs: list[Any], rank_of_others: int) -> list[Any]:
    """A channel that is left alone has no rank of its own."""
    return [left_alone(rank_of_others) if isinstance(psf, LeftAlone) else psf for psf in psfs]


def shows_instrument(psf: Psf | Optics | Unknown) -> bool:
    """Whether to ask for it is to say that the image is a measurement."""
    return isinstance(psf, Optics) or psf in (Unknown.STARS, Unknown.BEADS)
