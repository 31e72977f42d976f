"""Turn the spec, array or field that a user gives into a PSF as the solvers take it."""

from typing import Any

import numpy as np

from restoration.errors import InputError, warn
from restoration.psf import build_shape
from restoration.psf.field import PsfField, as_field
from restoration.psf.kernel import LeftAlone, Psf, Unknown, as_weights, check_weights, left_alone, normalised
from restoration.psf.optics import Optics
from restoration.psf.shapes import Array

# A PSF may be larger than its image, but the scene that is solved for grows with it. A plane of up to 2048 × 2048
# weights is always allowed, and a larger one only if it has at most this many times the pixels of the image's plane.
_ALWAYS_ALLOWED_AREA, _MOST_TIMES_THE_IMAGE = 2048**2, 16


def make_psf(psf: Any, name: str = "the PSF") -> Psf:
    """Return the checked and normalised PSF for a spec, a field, or an array whose centre is at index size // 2."""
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
    """Return what `make_psf` does, or a placeholder for a blur that is still to be estimated or sampled at voxels."""
    if isinstance(psf, str):
        if (spec := psf.replace(" ", "").lower()) in [blur.value for blur in Unknown]:
            return Unknown(spec)
        if spec == "none":
            return left_alone()
        if isinstance(shape := build_shape(psf), Optics):
            return shape
    return psf if isinstance(psf, Unknown | Optics) else make_psf(psf)


def check_psf_suits(psf: Psf, height: int, width: int) -> None:
    """Raise an InputError if a huge PSF is given for a small image, whose solve would only exhaust the memory."""
    rows, columns = psf.shape[-2:]
    if rows * columns > max(_ALWAYS_ALLOWED_AREA, _MOST_TIMES_THE_IMAGE * height * width):
        raise InputError(
            f"the PSF is {columns} × {rows} pixels, which is far too large for an image of {width} × {height}; "
            "give a smaller one"
        )


def _from_array(psf: Any, name: str) -> Array:
    """Return the weights of an array, tensor or nested list, or raise an InputError if they make no PSF."""
    weights = as_weights(psf, name)
    if weights.ndim in (4, 5) and weights.shape[:2] == (1, 1):  # As conv2d and conv3d take a kernel.
        weights = weights[0, 0]
    if not 1 <= weights.ndim <= 3 or weights.size == 0:
        advice = "; for a grid of PSFs, pass PsfField(psfs)" * (weights.ndim in (4, 6))
        raise InputError(f"{name} has shape {weights.shape}; it needs 1, 2 or 3 axes, none of them empty{advice}")
    check_weights(weights, name)
    return weights


def _warn_if_off_centre(weights: Array, name: str) -> None:
    """Warn if the mass of (depth, height, width) weights lies far to one side, or is split among the corners."""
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
    """Return the channels' PSFs, giving those of channels that are to be copied the same rank as the others."""
    return [left_alone(rank_of_others) if isinstance(psf, LeftAlone) else psf for psf in psfs]


def shows_instrument(psf: Psf | Optics | Unknown) -> bool:
    """Return whether asking for this PSF shows that the image is a scientific measurement."""
    return isinstance(psf, Optics) or psf in (Unknown.STARS, Unknown.BEADS)
