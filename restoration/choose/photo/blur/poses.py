"""A shake in which the camera also rolls, as a set of poses (Whyte et al., 2010; Hirsch et al., 2011).

A pose is a shift and a roll. The PSF at any place is the sum of the shifts that the poses give there, each with a
weight that is not negative.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, sparse

from restoration.choose.photo.blur.paths import extent, likeness, squared
from restoration.choose.photo.blur.shake import resampled
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array

_ROLL_STEP, _MOST_ROLL = 1.3, 0.06  # The first is in pixels at the corner; the second in radians, to either side.
_STEPS, _RIDGE = 30, 0.002
_FAINT, _SPECK = 0.035, 0.04  # Dropped: poses, over a typical one; and islands, over the largest.
_BEND = 3  # Pixels of room, beside a path and at the corner, for what it has missed.
_GROWTH = 2  # Poses. So far may a path move in one fit.
_NO_ROLL = 0.96  # If the corners' PSFs correlate so well with the centre's, one PSF will do.


class Shake(NamedTuple):
    weights: Array  # (rolls, side, side), by roll and shift.
    rolls: Array

    @property
    def side(self) -> int:
        return self.weights.shape[1]

    @property
    def length(self) -> int:
        return extent(self.weights.sum(0))

    def _shifts(self, chosen: np.ndarray, places: Array) -> sparse.csc_array:
        """Takes the chosen poses' weights to the PSFs at these (down, right) offsets from the pivot."""
        roll, *shift = np.nonzero(chosen)
        ends = np.stack(shift, 1)[:, None] + self.rolls[roll, None, None] * (places[:, ::-1] * (-1, 1))
        corners, shares = np.divmod(ends.clip(0, self.side - 1.001), 1)
        # A shift between pixels is shared by the four nearest.
        first = ((np.arange(len(places)) * self.side + corners[..., 0]) * self.side + corners[..., 1]).astype(np.int32)
        down, right = (np.stack([1 - share, share], -1) for share in np.moveaxis(shares.astype(np.float32), -1, 0))
        entries = down[..., None] * right[..., None, :]
        rows = first[..., None] + np.array([0, 1, self.side, self.side + 1], np.int32)
        starts = np.arange(len(roll) + 1, dtype=np.int32) * 4 * len(places)
        return sparse.csc_array((entries.ravel(), rows.ravel(), starts), (len(places) * self.side**2, len(roll)))

    def psfs(self, places: Array) -> Array:
        used = self.weights > 0
        return (self._shifts(used, places) @ self.weights[used]).reshape(-1, self.side, self.side)

    def fitted(self, places: Array, autos: Array, slopes: Array, faint: float = _FAINT) -> "Shake":
        """A Newton step that keeps the weights from being negative.

        At each place, the misfit falls by `slopes` for a change of the PSF, and bends by the convolution with `autos`.
        """
        side, grid = self.side, (fft.next_fast_len(2 * self.side - 1, True),) * 2
        chosen = ndimage.binary_dilation(self.weights > 0, np.ones((3, 3, 3)), _GROWTH)
        shifts, start = self._shifts(chosen, places), self.weights[chosen].astype(np.float32)
        centred = np.roll(np.pad(autos, ((0, 0), *[(0, grid[0] - autos.shape[1])] * 2)), (1 - side,) * 2, (1, 2))
        power, ridges = fft.rfft2(centred).real, _RIDGE * autos[:, side - 1, side - 1, None, None]

        def bent(weights: Array, by: Array) -> Array:
            spectra = fft.rfft2((shifts @ weights).reshape(-1, side, side), grid)
            return shifts.T @ fft.irfft2(by * spectra, grid)[:, :side, :side].ravel()

        target, power = bent(start, power) + shifts.T @ slopes.ravel(), power + ridges

        def misfit(weights: Array) -> tuple[float, Array]:
            pushed = bent(weights.astype(np.float32), power).astype(float)
            return weights @ (pushed / 2 - target), pushed - target

        options = {"maxfun": _STEPS, "ftol": 0, "gtol": 0, "maxcor": 5}
        weights = optimize.minimize(
            misfit, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options=options
        ).x
        fitted = np.zeros_like(self.weights)
        fitted[chosen] = weights
        return Shake(_tidied(fitted, faint), self.rolls) if weights.any() else self

    def on_grid(self, ratio: float, corner: float) -> "Shake":
        """For a picture that is `ratio` times as large, whose corner is so far from its centre. It has room to grow."""
        used = np.argwhere(self.weights)
        most = min(1.2 * np.abs(self.rolls[used[:, 0]]).max() + _BEND / corner, _MOST_ROLL)
        reach = ratio * np.abs(used[:, 1:] - self.side // 2).max() + _BEND + 0.7 * most * corner
        rolls = np.linspace(-most, most, 2 * math.ceil(most * corner / _ROLL_STEP) + 1)
        width = max(rolls[1] - rolls[0], np.abs(np.diff(self.rolls)).max(initial=0))
        shares = np.maximum(1 - np.abs(rolls[:, None] - self.rolls.clip(-most, most)) / width, 0)
        weights = [resampled(one, ratio, 2 * math.ceil(reach) + 1) for one in self.weights]
        return Shake(_tidied(np.tensordot(shares / shares.sum(0), weights, 1)), rolls)

    def centred(self) -> "Shake":
        """With no mean roll or shift, so that the result lies where the photo does."""
        shifts, roll = self.weights.sum(0), np.average(self.rolls, weights=self.weights.sum((1, 2)))
        centre = np.average(np.argwhere(shifts), 0, shifts[shifts > 0])
        moved = ndimage.shift(self.weights, (0, *np.rint(self.side // 2 - centre)), order=0)
        return Shake(moved / moved.sum(), self.rolls - roll)

    def shows_roll(self, shape: Sequence[int], pivot: Array) -> bool:
        """In a picture of that shape. The pivot is the (row, column) about which it rolls."""
        places = np.array([(0.5, 0.5), (0.1, 0.1), (0.1, 0.9), (0.9, 0.1), (0.9, 0.9)]) * shape
        centre, *corners = self.centred().psfs(places - pivot)
        return min(likeness(centre, corner) for corner in corners) < _NO_ROLL

    def field(self, shape: Sequence[int], nodes: int, pivot: Array) -> Field:
        """With so many nodes along the longer side."""
        axes = [np.linspace(0, size - 1, max(round(nodes * size / max(shape)), 3)) for size in shape]
        places = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
        psfs = self.centred().psfs(places.reshape(-1, 2) - pivot)
        return as_field(PsfField(psfs.reshape(*places.shape[:2], self.side, self.side)))


def without_roll(psf: Array) -> Shake:
    return Shake(squared(psf, room=0)[None], np.zeros(1))


def straight(motion: Array, roll: float) -> Shake:
    """An even movement, by this (down, right) vector and this angle."""
    times, reach = np.linspace(-0.5, 0.5, 64), math.ceil(np.abs(motion).max() / 2) + _BEND
    down, right = (np.maximum(1 - np.abs(times[:, None] * way - np.arange(-reach, reach + 1)), 0) for way in motion)
    return Shake(down[:, :, None] * right[:, None, :], roll * times)


def _tidied(weights: Array, faint: float = _FAINT) -> Array:
    """Without faint poses, and without those that are cut off from the path."""
    smooth = ndimage.gaussian_filter(weights, (0.7, 0.5, 0.5), mode="constant")
    labels, _ = ndimage.label(smooth > faint * (smooth**2).sum() / smooth.sum(), np.ones((3, 3, 3)))
    masses = np.bincount(labels.ravel(), weights.ravel())
    masses[0] = 0
    weights = np.where(masses[labels] >= _SPECK * masses.max(), weights, 0)
    return weights / weights.sum()
