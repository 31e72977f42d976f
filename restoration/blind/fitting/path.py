"""Fits the path of a camera that shifts and rolls to the spectra of patches. `patch_spectra` defines paths.

A smooth path seldom finds its way from a rough start, as it cannot pass through itself. Loose poses can, but they end
in clouds that no camera made. So the poses first move freely, joined by an elastic band that is threaded anew every
few steps. Then they are made a smooth path, and higher frequencies are added.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, spatial

from restoration import progress
from restoration.blind.constants import TINY
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.fitting.geometry import CELLS, node_places
from restoration.blind.fitting.patch_spectra import Patches, PathCost, patches_of, spread_after_deblurring, tangents_at
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array, traced

_INSTANTS = 40  # Count. With fewer, loose poses get stuck as a smooth path does.
_TENSION = 3.5e-4  # Nats per frequency for each pixel of the band's length.
# Nats per frequency, for loose poses and for a smooth path. With less, the spectra are too faint to show the path.
_LEAST_SUPPORT = 0.045, 0.025


class _Stage(NamedTuple):
    """The settings of one run of gradient descent. Each stage goes on from the best paths of the one before."""

    paths: int  # So many of the best paths so far are worked on.
    patch_share: float  # The share of the patches that are used.
    max_frequency: float  # Cycles per pixel.
    steps: int
    rate: float  # Pixels in the first steps.
    leakages: tuple[float, float]  # At the first step and at the last. See `PathCost.support`.
    cosines: int = 0  # The number of terms of a smooth path. With none, the poses are loose.

    @property
    def is_smooth(self) -> bool:
        return self.cosines > 0


_STAGES = (
    _Stage(10, 0.5, 0.18, 30, 0.6, (0.1, 0.04)),
    _Stage(6, 0.7, 0.18, 40, 0.6, (0.04, 0.01)),
    _Stage(5, 0.7, 0.25, 20, 0.2, (0.004, 0.004), cosines=12),
    _Stage(1, 1.0, 0.30, 30, 0.1, (0.004, 0.004), cosines=14),
)


def fit_path(image: GreyImage, kernel: Array, pivot: Array) -> Field | None:
    """Return the PSF field of the fitted path, or None as soon as the spectra prove to show none.

    `kernel` is a rough estimate of the blur at the (row, column) `pivot`.
    """
    patches, paths = patches_of(image, pivot), _starts(kernel, _STAGES[0].paths)
    for done, stage in enumerate(_STAGES):
        progress.advance("finding the camera's path", done, len(_STAGES))
        cost = PathCost(Patches(*(one[: round(stage.patch_share * len(one))] for one in patches)), stage.max_frequency)
        fit = _fit_smooth_paths if stage.is_smooth else _fit_loose_poses
        paths = fit(cost, paths[: stage.paths], stage)
        supports = cost.support(paths, stage.leakages[1])
        if not supports.max() > _LEAST_SUPPORT[stage.is_smooth]:
            return None
        if stage.is_smooth and len(paths) > 1:
            # A path and its point reflection have the same power spectra, so the phase has to choose between them.
            paths = np.concatenate([paths, -paths])
            supports = np.tile(supports / supports.max(), 2) - spread_after_deblurring(patches, paths)
        paths = paths[np.argsort(-supports)]
    return field_of(paths[0], image.values.shape, pivot)


def _starts(kernel: Array, count: int) -> Array:
    """Return batches of poses whose shifts are drawn from the kernel, and whose rolls are random."""
    rng, shares = np.random.default_rng(0), kernel.clip(0).cumsum()
    draws = (np.arange(_INSTANTS) + rng.random((count, _INSTANTS))) / _INSTANTS * shares[-1]
    shifts = np.unravel_index(np.searchsorted(shares, draws), kernel.shape)
    poses = np.stack([*shifts, rng.normal(0, 2, draws.shape)], -1)
    return (poses - poses.mean(1, keepdims=True)).astype(np.float32)


class _Adam:
    """Adam (Kingma and Ba, 2015) on (paths, terms, 3) values, at a rate that falls in the last third of a stage."""

    def __init__(self, start: Array, stage: _Stage) -> None:
        self.values, self._mean, self._mean_square = start, np.zeros_like(start), np.zeros_like(start)
        self._stage, self._done = stage, 0

    def step(self, gradient: Array) -> None:
        """Move the values against this gradient. The moments begin as plain means, so they have no bias to correct."""
        self._mean += (gradient - self._mean) * max(0.2, 1 / (self._done + 1))
        self._mean_square += (gradient**2 - self._mean_square) * max(0.05, 1 / (self._done + 1))
        rate = self._stage.rate * min(3 * (1 - self._done / self._stage.steps), 1)
        self.values = self.values - rate * self._mean / (np.sqrt(self._mean_square) + TINY)
        self._done += 1

    def reorder(self, orders: np.ndarray) -> None:
        """Put each path's values in the order that its row of `orders` gives. Their moments move with them."""
        self.values, self._mean, self._mean_square = (
            np.take_along_axis(one, orders[..., None], 1) for one in (self.values, self._mean, self._mean_square)
        )


def _fit_loose_poses(cost: PathCost, paths: Array, stage: _Stage) -> Array:
    """Return the paths after a stage in which each pose moves by itself, with their poses in order along the band."""
    adam, envelopes = _Adam(paths, stage), None
    for step, leakage in enumerate(np.geomspace(*stage.leakages, stage.steps)):
        if step % 6 == 0:  # The poses have passed each other, so the band is threaded anew.
            adam.reorder(np.array([shortest_order(poses) for poses in adam.values]))
        gradient, envelopes = cost.gradient(adam.values, leakage, envelopes)
        adam.step(gradient + _TENSION * _length_gradient(adam.values))
    return np.array([poses[shortest_order(poses)] for poses in adam.values])


def _fit_smooth_paths(cost: PathCost, paths: Array, stage: _Stage) -> Array:
    """Return the paths after a stage in which each is a sum of cosines in time, whose coefficients are fitted."""
    numbers = np.arange(1, stage.cosines)  # The constant term would only shift the picture.
    cosines = fft.idct(np.eye(_INSTANTS, dtype=np.float32), axis=0)[:, numbers] * _INSTANTS
    basis = (cosines / np.sqrt(numbers)).astype(np.float32)  # A step of Adam then changes the faster cosines less.
    adam, envelopes = _Adam(np.linalg.pinv(basis) @ paths, stage), None
    for leakage in np.geomspace(*stage.leakages, stage.steps):
        gradient, envelopes = cost.gradient(basis @ adam.values, leakage, envelopes)
        adam.step(basis.T @ gradient)
    return basis @ adam.values


def _length_gradient(paths: Array) -> Array:
    """Return the gradient of each path's length. Below half a pixel, a link counts as a spring."""
    links = np.diff(paths, axis=1)
    directions = links / np.sqrt(np.square(links).sum(2, keepdims=True) + 0.25)
    return -np.diff(np.pad(directions, ((0, 0), (1, 1), (0, 0))), axis=1)


def shortest_order(poses: Array) -> np.ndarray:
    """Return the order in which a short line visits the poses. No reversal of any part of it makes it shorter."""
    distances = np.pad(spatial.distance_matrix(poses, poses), (0, 1))  # The extra place is both ends of the line.
    tour = np.arange(-1, len(poses) + 1)
    while True:  # This is 2-opt: each pass reverses the part whose reversal saves most.
        before, after = tour[:-1], tour[1:]
        links = distances[before, after]
        savings = np.triu(links[:, None] + links - distances[before][:, before] - distances[after][:, after], 2)
        first, last = np.unravel_index(savings.argmax(), savings.shape)
        if not savings[first, last] > 1e-4:
            return tour[1:-1]
        tour[first + 1 : last + 1] = tour[last:first:-1].copy()


def field_of(path: Array, shape: tuple[int, ...], pivot: Array) -> Field:
    """Return the PSF field of a path, for a picture of that shape."""
    poses = ndimage.zoom(path - path.mean(0), (5, 1), order=1)
    tangents = tangents_at(node_places(shape, CELLS + 1, pivot), shape)
    shifts = poses[:, :2] + poses[:, 2:] * tangents[:, :, None]
    side = 2 * int(np.abs(shifts).max()) + 5
    return as_field(PsfField(np.array([[traced(one, side) for one in row] for row in shifts])))
