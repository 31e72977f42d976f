"""A shake in which the camera also rolls (Whyte et al., 2010; Hirsch et al., 2011).

The shake is a set of poses, each a shift and a roll. The PSF at any place is then the sum of the shifts that the poses
give there, each with a weight that is not negative. Cartoons of patches and those weights improve each other in turn.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from torch import Tensor

from restoration import progress
from restoration.choose.photo.blur.shake import resampled, shrunk
from restoration.choose.photo.blur.sharpening import Plane, strongest_slopes
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array

_PATCHES, _NODES = 4, 9  # Along the longer side.
_SCALES, _ROUNDS = (0.5, 0.71, 1.0), 4
_FIRST_LAM, _LAST_LAM, _FINAL_LAM = 8e-3, 2e-3, 4e-4
_ROLL_STEP, _MOST_ROLL = 1.3, 0.045  # The first is in pixels at the corner; the second in radians, to either side.
_EDGES, _MORE_EDGES = 1.0, 1.25
_STEPS, _RIDGE, _FAINT, _SPECK = 30, 0.01, 0.25, 0.1
_BEND = 3  # Pixels of room, beside a start and at the corner, for what the start has missed.


class Shake(NamedTuple):
    weights: Array  # (rolls, side, side), by roll and shift.
    rolls: Array


def without_roll(psf: Array) -> Shake:
    side = max(psf.shape)
    return Shake(np.pad(psf, [((side - size) // 2,) * 2 for size in psf.shape])[None], np.zeros(1))


def straight(motion: Array, roll: float) -> Shake:
    """An even movement, by this (down, right) vector and this angle."""
    times, reach = np.linspace(-0.5, 0.5, 64), math.ceil(np.abs(motion).max() / 2) + _BEND
    down, right = (np.maximum(1 - np.abs(times[:, None] * way - np.arange(-reach, reach + 1)), 0) for way in motion)
    return Shake(down[:, :, None] * right[:, None, :], roll * times)


class _Poses:
    """Takes weights, (rolls, side, side) by roll and shift, to the spectra of the PSFs at some places, and back."""

    def __init__(self, rolls: Array, places: Array, side: int) -> None:
        self.side, self._grid = side, (fft.next_fast_len(2 * side - 1, True),) * 2
        shifts = rolls[:, None] * (places[:, None, ::-1] * (-1, 1))
        # A shift between pixels is shared by the two nearest, so no weight is ever negative.
        tents = np.maximum(1 - np.abs(shifts[..., None] - fft.fftfreq(self._grid[0], 1 / self._grid[0])), 0)
        self._phases = (fft.fft(tents[:, :, 0])[..., None] * fft.rfft(tents[:, :, 1])[..., None, :]).astype("c8")

    def transform(self, values: Array) -> Array:
        return fft.rfft2(values.astype(np.float32), self._grid)

    def spectra(self, weights: Array) -> Array:
        return np.einsum("prij,rij->pij", self._phases, self.transform(weights))

    def gathered(self, spectra: Array) -> Array:
        return self._cropped(np.einsum("prij,pij->rij", self._phases, spectra.conj()).conj())

    def psfs(self, weights: Array) -> Array:
        psfs = self._cropped(self.spectra(weights)).astype(np.float64)
        psfs[psfs < 1e-3 * psfs.max()] = 0
        psfs[:, self.side // 2, self.side // 2] += 1e-9
        return psfs / psfs.sum((1, 2), keepdims=True)

    def _cropped(self, spectra: Array) -> Array:
        return fft.irfft2(spectra, self._grid)[:, : self.side, : self.side]

    def fitted(self, autos: Array, crosses: Array, start: Array) -> Array:
        """The weights whose PSFs best solve auto * psf = cross at all places, by accelerated projected gradients."""
        padding = self._grid[0] - autos.shape[1]
        centred = np.roll(np.pad(autos, ((0, 0), (0, padding), (0, padding))), (1 - self.side,) * 2, (1, 2))
        power, target = self.transform(centred).real.clip(0), self.transform(crosses)
        direction = start.copy()
        for _ in range(5):
            direction = self.gathered(power * self.spectra(direction / np.linalg.norm(direction)))
        step = 1 / (1.2 * float(np.linalg.norm(direction)) + 1e-20)
        weights = ahead = start
        for count in range(_STEPS):
            slope = self.gathered(power * self.spectra(ahead) - target)
            weights, before = np.maximum(ahead - step * slope, 0), weights
            ahead = weights + count / (count + 3) * (weights - before)
        return weights if weights.sum() > 0 else start


def _patches(shape: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """They overlap by a quarter."""
    cuts = []
    for size in shape:
        count = max(round(_PATCHES * size / max(shape)), 2)
        side = round(size / (0.75 * count + 0.25))
        cuts.append([slice(start, start + side) for start in np.linspace(0, size - side, count).astype(int)])
    return [(rows, columns) for rows in cuts[0] for columns in cuts[1]]


def _tidied(weights: Array) -> Array:
    """Without faint poses, and without those that are cut off from the path."""
    smooth = ndimage.gaussian_filter(weights, (0.7, 0.5, 0.5), mode="constant")
    labels, _ = ndimage.label(smooth > _FAINT * (smooth**2).sum() / smooth.sum(), np.ones((3, 3, 3)))
    masses = np.bincount(labels.ravel(), weights.ravel())
    masses[0] = 0
    weights = np.where(masses[labels] >= _SPECK * masses.max(), weights, 0)
    return weights / weights.sum()


def _improved(weights: Array, poses: _Poses, planes: list[Plane], last_lam: float) -> Array:
    edges = _EDGES * math.sqrt(planes[0].blurred.numel() * poses.side / len(planes) ** 0.5)
    for lam in np.geomspace(_FIRST_LAM, last_lam, _ROUNDS):
        equations = [
            plane.normal_equations(strongest_slopes(plane.cartoon(psf, lam), round(edges)) * plane.usable, psf)
            for plane, psf in zip(planes, poses.psfs(weights), strict=True)
        ]
        autos, crosses = map(np.array, zip(*equations, strict=True))
        energies = autos[:, poses.side - 1, poses.side - 1]
        energies *= 1 + _RIDGE
        evening = 1 / (energies + 0.3 * energies.mean() + 1e-20)[:, None, None]  # One busy patch must not rule.
        weights = _tidied(poses.fitted(autos * evening, crosses * evening, weights))
        edges *= _MORE_EDGES
    return weights


def _on_finer_grid(shake: Shake, ratio: float, corner: float) -> Shake:
    """For a picture that is `ratio` times as large, whose corner is so far from its centre. It has room to grow."""
    used = np.argwhere(shake.weights)
    most = min(1.2 * np.abs(shake.rolls[used[:, 0]]).max() + _BEND / corner, _MOST_ROLL)
    reach = ratio * np.abs(used[:, 1:] - shake.weights.shape[1] // 2).max() + _BEND + 0.7 * most * corner
    rolls = np.linspace(-most, most, 2 * math.ceil(most * corner / _ROLL_STEP) + 1)
    width = max(rolls[1] - rolls[0], np.abs(np.diff(shake.rolls)).max(initial=0))
    shares = np.maximum(1 - np.abs(rolls[:, None] - shake.rolls.clip(-most, most)) / width, 0)
    weights = [resampled(one, ratio, 2 * math.ceil(reach) + 1) for one in shake.weights]
    return Shake(_tidied(np.tensordot(shares / shares.sum(0), weights, 1)), rolls)


def find_rolling(blurred: Tensor, usable: Tensor, start: Shake, backend: str) -> Field:
    (weights, rolls), before = start, 1.0
    for level, scale in enumerate(_SCALES):
        progress.advance("finding the roll", level, len(_SCALES))
        weights, rolls = _on_finer_grid(Shake(weights, rolls), scale / before, scale * math.hypot(*blurred.shape) / 2)
        plane, usable_here = shrunk(blurred, scale), (shrunk(usable, scale) > 0.9).to(blurred.dtype)
        patches, side, before = _patches(plane.shape), weights.shape[1], scale
        places = np.array(
            [[(cut.start + cut.stop - size) / 2 for cut, size in zip(one, plane.shape, strict=True)] for one in patches]
        )
        planes = [Plane(plane[one], usable_here[one], side // 2, backend) for one in patches]
        weights = _improved(weights, _Poses(rolls, places, side), planes, _FINAL_LAM if scale == 1 else _LAST_LAM)
    counts = [max(round(_NODES * size / max(blurred.shape)), 3) for size in blurred.shape]
    axes = [np.linspace(-0.5, 0.5, count) * (size - 1) for count, size in zip(counts, blurred.shape, strict=True)]
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    psfs = _Poses(rolls - np.average(rolls, weights=weights.sum((1, 2))), nodes, side).psfs(_centred(weights))
    return as_field(PsfField(psfs.reshape(*counts, side, side)))


def _centred(weights: Array) -> Array:
    """So that the result lies where the photo does."""
    shifts = weights.sum(0)
    centre = np.average(np.argwhere(shifts), 0, shifts[shifts > 0])
    return np.roll(weights, np.rint(len(shifts) // 2 - centre).astype(int), (1, 2))
