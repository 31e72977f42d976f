"""Measures how well a camera's path explains the power spectra of patches all over the frame.

Each patch is modelled as in `evidence.spectrum`: a smooth spectrum of the scene, times the power of the patch's own
kernel, plus noise. Unlike a fit to edges, this reads foliage, gravel and thin lines as well as anything else.

A path is an (instants, 3) array of poses at equal intervals. A pose is a shift down, a shift to the right and a roll,
all in pixels. The roll is the shift that it causes at a typical distance from the pivot. Paths come in batches.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from restoration.blind.budget import SPECTRUM_SIDE as SIDE
from restoration.blind.constants import TINY
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import floored_sigma
from restoration.blind.evidence.spectrum import OUTLIER
from restoration.blind.fitting.geometry import shifts_per_radian
from restoration.psf.shapes import Array

_PATCHES = 100  # Count, at most. They hold far more frequencies than a path has unknowns.
_HARMONICS = 6  # Count. Straight edges make a scene's power vary with direction, in about this many lobes.
_LEAKS = np.array([0.8, 0.1, 0], np.float32)  # The shares of its power that the taper moves 0, 1 and more bins.


class Patches(NamedTuple):
    """A picture's gradients in tapered patches, the most detailed first."""

    spectra: Array  # (patches, 2, SIDE, SIDE // 2 + 1), in units of the noise's standard deviation.
    tangents: Array  # (patches, 2): the shift that a roll of 1 causes in each patch.


def tangents_at(places: Array, shape: tuple[int, ...]) -> Array:
    """Return the shifts that a roll of 1 causes at these (down, right) offsets from the pivot, in such a picture."""
    typical_distance = math.sqrt(np.square(shape).sum() / 12)  # The root mean square over the picture, from its centre.
    return (shifts_per_radian(places) / typical_distance).astype(np.float32)


def patches_of(image: GreyImage, pivot: Array) -> Patches:
    """Return evenly spaced patches of a picture that rolls about the (row, column) `pivot`."""
    plane, usable = (one.cpu().numpy() for one in image)
    step = max(math.sqrt(plane.size / _PATCHES), SIDE / 2)
    starts = (np.linspace(0, size - SIDE - 1, round((size - SIDE) / step) + 1).astype(int) for size in plane.shape)
    corners = np.array(list(itertools.product(*starts)))
    values, known = (
        np.array([one[top : top + SIDE + 1, left : left + SIDE + 1] for top, left in corners])
        for one in (plane, usable)
    )
    gradients = np.stack([np.diff(values, axis=1)[..., :-1], np.diff(values, axis=2)[:, :-1]], 1)
    gradients *= known[:, None, :-1, :-1]
    # Evening out the local contrast keeps one strong edge from hiding the texture around it.
    contrast = ndimage.gaussian_filter(np.square(gradients).sum(1), (0, SIDE / 9, SIDE / 9))
    taper = np.sin(np.pi * (np.arange(SIDE, dtype=np.float32) + 0.5) / SIDE)
    gains = np.outer(taper, taper) / np.sqrt(contrast + 0.3 * contrast.mean() + TINY)
    gains /= floored_sigma(image.values) * np.linalg.norm(gains, axis=(1, 2), keepdims=True)
    gradients *= gains[:, None]
    energy = np.square(gradients).sum(1) + TINY
    # A patch shows the kernel at the centroid of its gradients' energy.
    centres = corners + np.tensordot(energy, np.indices((SIDE, SIDE)).T, ((2, 1), (0, 1))) / energy.sum((1, 2))[:, None]
    order = np.argsort(-np.median(contrast, (1, 2)))
    return Patches(fft.rfft2(gradients[order]), tangents_at(centres[order] - pivot, plane.shape))


def _waves(paths: Array, tangents: Array, frequencies: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the downward and the rightward waves of each pose, as (paths, patches, frequencies, instants) arrays.

    Their product, summed over the instants, is a patch's transfer function. The frequencies along each axis are
    consecutive numbers of cycles per patch, so each wave is the last one times the first harmonic.
    """
    found = []
    for axis, cycles in enumerate(frequencies):
        phases = -2 * np.pi / SIDE * (paths[:, None, :, axis] + paths[:, None, :, 2] * tangents[:, axis, None])
        waves = np.empty((len(cycles), *phases.shape), np.complex64)
        harmonic, waves[0] = (np.cos(one) + 1j * np.sin(one) for one in (phases, int(cycles[0]) * phases))
        waves[0] /= math.sqrt(paths.shape[1])
        for last, wave in itertools.pairwise(waves):
            np.multiply(last, harmonic, out=wave)
        found.append(np.moveaxis(waves, 0, 2))
    return found


def spread_after_deblurring(patches: Patches, paths: Array) -> Array:
    """Return for each path how widely the gradients are spread once its phase is undone. The true path gathers them.

    Power spectra cannot tell a path from its point reflection, but this can.
    """
    down, right = _waves(paths, patches.tangents, (np.arange(-SIDE // 2, SIDE // 2), np.arange(SIDE // 2 + 1)))
    transfers = fft.ifftshift(down @ right.mT, 2)[:, :, None]
    sharp = np.square(fft.irfft2(patches.spectra * transfers.conj() / (np.abs(transfers) ** 2 + 0.02))).sum(2)
    # The mean of the gradients' lengths over their root mean square is the lower, the sparser they are.
    return np.log(np.sqrt(sharp).mean((2, 3)) / np.sqrt(sharp.mean((2, 3)) + TINY) + TINY).mean(1)


def _scene_basis(radius: Array, angle: Array, is_used: np.ndarray) -> Array:
    """Return an orthonormal (frequencies, terms) basis for a scene's log power. It is 0 at the unused frequencies.

    It spans a quadratic in the log of the frequency's radius, and the first even harmonics of its angle.
    """
    harmonics = (wave(2 * k * angle) for k in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin))
    terms = np.stack([*(np.log(radius + ~is_used) ** k for k in range(3)), *harmonics], 1)
    return np.linalg.qr(terms * is_used[:, None])[0].astype(np.float32)


class _Model(NamedTuple):
    """The fitted spectra, in units of the noise's power. The first three are (paths, patches, frequencies) arrays."""

    scenes: Array  # S, the power of the sharp scene.
    expected: Array  # M, the power of the blurred scene and the noise together.
    by_expected: Array  # The derivative of each frequency's cost by M. It is 0 at the unused frequencies.
    envelopes: Array  # (paths, patches, terms). See `PathCost`.


class PathCost:
    """Whittle's negative log-likelihood of the patches under each of a batch of paths, in nats per frequency.

    The cost is the mean over patches and frequencies of log M + P / M, where the ratio counts less beyond `OUTLIER`.
    P is the observed power and M = S B + 1 is the expected one, both in units of the noise's power. S is the scene's
    power. B is the power |H|² of the path's transfer function, mixed between neighbouring frequencies by the taper.

    S is fitted anew for each path, by way of its *envelope*: the coefficients of log(S B) in `_scene_basis`. The photo
    fixes that smooth part of the blurred scene, so an envelope hardly changes when the path does, unlike S itself.
    """

    def __init__(self, patches: Patches, max_frequency: float) -> None:
        """Prepare for the frequencies up to that many cycles per pixel."""
        reach, self._tangents = round(max_frequency * SIDE), patches.tangents
        # The frequencies are a flattened (rows, columns) half plane, of which only a ring is used.
        rows, columns = np.arange(-reach, reach + 1), np.arange(reach + 1)
        down, right = (2 * np.pi / SIDE * one.ravel() for one in np.meshgrid(rows, columns, indexing="ij"))
        radius, angle = np.hypot(down, right), np.arctan2(down, right)
        is_used = (radius > 2 * np.pi / SIDE) & (radius <= 2 * np.pi * max_frequency)
        self._is_used, self._basis = is_used.astype(np.float32), _scene_basis(radius, angle, is_used)

        # This is the power of white noise's gradients. Adding 1 where it is unused avoids a division by zero.
        noise = (4 * (np.sin(down / 2) ** 2 + np.sin(right / 2) ** 2) + ~is_used).astype(np.float32)
        power = (np.abs(patches.spectra[:, :, rows][..., columns]) ** 2).sum(1).reshape(-1, len(noise))
        self._observed, self._log_whitening = power / noise, -np.log(noise)  # P is (patches, frequencies).
        self._first_envelopes = np.log(self._observed + TINY) @ self._basis

        # The taper mixes each frequency with its neighbours, so the transfer function is needed one step further out.
        # Along each axis, an (n, n + 2) matrix does the mixing and drops that rim.
        self._cycles = np.arange(-reach - 1, reach + 2), np.arange(-1, reach + 2)
        self._mixing = [_LEAKS[np.abs(one[1:-1, None] - one).clip(max=2)] for one in self._cycles]

    def support(self, paths: Array, leakage: float) -> Array:
        """Return each path's log-likelihood ratio against no blur.

        `leakage` is added to each kernel's power. It fills the zeros, which smooths the cost.
        """
        no_blur = 0 * paths[:1]
        down, right = _waves(np.concatenate([no_blur, paths]), self._tangents, self._cycles)
        expected = self._fitted(down @ right.mT, leakage, None).expected
        ratios = self._observed / expected
        misfits = np.minimum(ratios, OUTLIER) + OUTLIER * np.log(np.maximum(ratios / OUTLIER, 1))
        costs = np.average(np.log(expected) + misfits, 2, self._is_used).mean(1)
        return costs[0] - costs[1:]

    def gradient(self, paths: Array, leakage: float, envelopes: Array | None) -> tuple[Array, Array]:
        """Return the cost's (paths, instants, 3) gradient by the poses, and the envelopes to pass to the next call.

        At u cycles down and v to the right, H = Σₜ downₜ(u) rightₜ(v), where downₜ(u) ∝ exp(−2πi u yₜ / SIDE) and yₜ is
        the downward shift that pose t causes in the patch. So

            ∂cost/∂yₜ = (4π / SIDE) Σᵤᵥ u ∂cost/∂|H|² Im(conj(H) downₜ(u) rightₜ(v)),

        and likewise with v for the shift to the right. The scenes count as fixed, since they are at the cost's minimum.
        """
        down, right = _waves(paths, self._tangents, self._cycles)
        transfers, (mix_rows, mix_columns) = down @ right.mT, self._mixing
        model = self._fitted(transfers, leakage, envelopes)
        factor = 4 * np.pi / SIDE / float(self._is_used.sum()) / len(self._observed)  # The cost is a mean.
        by_blur = (model.by_expected * model.scenes * factor).reshape(*transfers.shape[:2], len(mix_rows), -1)
        by_transfer = transfers.conj() * (mix_rows.T @ by_blur @ mix_columns)  # (paths, patches, u, v)
        # These three are (paths, patches, instants).
        by_down = self._cycles[0].astype(np.float32) @ (down * (by_transfer @ right)).imag
        by_right = self._cycles[1].astype(np.float32) @ (right * (by_transfer.mT @ down)).imag
        by_roll = by_down * self._tangents[:, :1] + by_right * self._tangents[:, 1:]
        return np.stack([by_down, by_right, by_roll], -1).sum(1), model.envelopes

    def _fitted(self, transfers: Array, leakage: float, envelopes: Array | None) -> _Model:
        """Return the model whose scenes best explain the patches under these (paths, patches, u, v) transfer functions.

        The envelopes are fitted by gradient descent. Those that are given, from a similar path, need only one step.
        """
        mixed = self._mixing[0] @ np.abs(transfers) ** 2 @ self._mixing[1].T
        blurs = mixed.reshape(*mixed.shape[:2], -1) + float(leakage)  # B is (paths, patches, frequencies).
        # An envelope includes the smooth parts of the blur and of the whitening, which are taken out to get the scene.
        blur_envelopes = (np.log(blurs) + self._log_whitening) @ self._basis
        steps, envelopes = (8, self._first_envelopes) if envelopes is None else (1, envelopes)
        for _ in range(steps):
            scenes = np.exp((envelopes - blur_envelopes) @ self._basis.T + self._log_whitening)
            expected = scenes * blurs + 1
            by_expected = (1 - np.minimum(self._observed / expected, OUTLIER)) * self._is_used / expected
            # In an orthonormal basis the Fisher information is at most 1, so the step needs no scaling.
            envelopes = envelopes - (by_expected * (expected - 1)) @ self._basis
        return _Model(scenes, expected, by_expected, envelopes)
