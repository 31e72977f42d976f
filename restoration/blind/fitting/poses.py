"""Camera shake with rotation about the optical axis, as a set of poses (Whyte et al., 2010; Hirsch et al., 2011).

A pose is a shift and a roll angle, with a non-negative weight. The kernel at any place is the weighted sum of the
shifts that the poses cause there. Places are (down, right) offsets in pixels from the pivot of the rotation.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize, sparse

from restoration.blind.constants import SAME_KERNEL
from restoration.blind.fitting.geometry import node_places, shifts_per_radian
from restoration.blind.fitting.kernel_shape import GROWTH, ROOM, extent, scale_kernel, similarity, squared, touching
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array

_ROLL_STEP = 1.3  # Pixels at the picture's corner between two angles. A finer grid adds unknowns but no accuracy.
_MAX_ROLL = 0.06  # Radians to either side. A hand-held camera seldom rotates further during one exposure.
_EVALUATIONS = 20  # Evaluations of the misfit in one fit. More would be wasted on a latent image that is to change.
_RIDGE = 0.002  # Fraction of the gradients' energy, as a penalty on the kernels' norm. It keeps the fit well posed.
_FAINT = 0.035  # Fraction of a typical pose's weight. Fainter poses are noise.
_SPECK = 0.04  # Fraction of the largest island of poses. A smaller separate island is noise.
_MAX_POSES = 1500  # Count. Any path needs fewer. A fit that fails spreads over the whole grid, which would be slow.


class Poses(NamedTuple):
    """The weights of a grid of camera poses."""

    weights: Array  # (rolls, side, side): the time spent at each angle and each shift.
    rolls: Array  # The angles, in radians.

    @property
    def side(self) -> int:
        """Return the side, in pixels, of the square of shifts."""
        return self.weights.shape[1]

    @property
    def length(self) -> int:
        """Return the extent, in pixels, of the kernel at the pivot."""
        return extent(self.weights.sum(0))

    def _kernel_matrix(self, chosen: np.ndarray, places: Array) -> sparse.csc_array:
        """Return the (places × side × side, chosen poses) matrix that maps poses' weights to flattened kernels.

        `chosen` is a mask with the shape of `weights`, and `places` is (places, 2).
        """
        roll, *shift = np.nonzero(chosen)
        points = np.stack(shift, 1)[:, None] + self.rolls[roll, None, None] * shifts_per_radian(places)
        return _bilinear_matrix(points, self.side)

    def kernels(self, places: Array) -> Array:
        """Return the (places, side, side) kernels at these places."""
        used = self.weights > 0
        return (self._kernel_matrix(used, places) @ self.weights[used]).reshape(-1, self.side, self.side)

    def fitted(self, places: Array, autos: Array, descents: Array, faint: float = _FAINT) -> "Poses":
        """Return the poses after one Newton step that keeps their weights non-negative.

        At each place, the (side, side) `descents` are the negative gradient of the misfit by the kernel. Its Hessian is
        the convolution with the (2 side − 1, 2 side − 1) `autos`, the autocorrelation of the sharp gradients.

        With A for that convolution and K for the matrix from weights to kernels, the step from the weights w₀ minimises
        ½ wᵀKᵀ(A + ridge)Kw − wᵀKᵀ(AKw₀ + descents). Only the poses near those in use are free.
        """
        side, grid, autos = self.side, fft.next_fast_len(2 * self.side - 1, True), autos.astype(np.float32)
        chosen = ndimage.binary_dilation(self.weights > 0, touching(3), GROWTH)
        to_kernels, start = self._kernel_matrix(chosen, places), self.weights[chosen].astype(np.float32)
        centred = np.roll(np.pad(autos, ((0, 0), *[(0, grid - autos.shape[1])] * 2)), (1 - side,) * 2, (1, 2))
        power, ridges = fft.rfft2(centred).real, _RIDGE * autos[:, side - 1, side - 1, None, None]

        def hessian_times(weights: Array, gains: Array) -> Array:
            """Return KᵀAKw, where A has these gains. Transforming one axis at a time skips the rows of padding."""
            spectra = fft.fft(fft.rfft((to_kernels @ weights).reshape(-1, side, side), grid), grid, axis=1)
            rows = fft.ifft(gains * spectra, axis=1, overwrite_x=True)[:, :side]
            return to_kernels.T @ fft.irfft(rows, grid)[..., :side].ravel()

        target, power_with_ridge = hessian_times(start, power) + to_kernels.T @ descents.ravel(), power + ridges

        def misfit(weights: Array) -> tuple[float, Array]:
            product = hessian_times(weights.astype(np.float32), power_with_ridge).astype(float)
            return weights @ (product / 2 - target), product - target

        options = {"maxfun": _EVALUATIONS, "ftol": 0, "gtol": 0, "maxcor": 5}
        weights = optimize.minimize(
            misfit, start, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0), options=options
        ).x
        fitted = np.zeros_like(self.weights)
        fitted[chosen] = weights
        return Poses(_cleaned(fitted, faint), self.rolls) if weights.any() else self

    def on_grid(self, ratio: float, corner: float) -> "Poses":
        """Return the poses for a picture `ratio` times as large, whose corner is `corner` pixels from the pivot.

        The new grid has room for the path to grow.
        """
        used = np.argwhere(self.weights)  # (poses, 3): the indices of the roll, the row and the column.
        # The roll may grow by a fifth, and by a further `ROOM` pixels at the corner.
        max_roll = min(1.2 * np.abs(self.rolls[used[:, 0]]).max() + ROOM / corner, _MAX_ROLL)
        rolls = np.linspace(-max_roll, max_roll, 2 * math.ceil(max_roll * corner / _ROLL_STEP) + 1)
        # A roll shifts the corner of a square picture diagonally, so 1/√2 ≈ 0.7 of that shift lies along each axis.
        reach = ratio * np.abs(used[:, 1:] - self.side // 2).max() + ROOM + 0.7 * max_roll * corner
        weights = [scale_kernel(one, ratio, 2 * math.ceil(reach) + 1) for one in self.weights]
        return Poses(_cleaned(np.tensordot(_roll_shares(self.rolls, rolls), weights, 1)), rolls)

    def centred(self) -> "Poses":
        """Return the poses without their mean roll and shift, so that the result lines up with the photo."""
        shifts, roll = self.weights.sum(0), np.average(self.rolls, weights=self.weights.sum((1, 2)))
        centre = np.average(np.argwhere(shifts), 0, shifts[shifts > 0])
        moved = ndimage.shift(self.weights, (0, *np.rint(self.side // 2 - centre)), order=0)
        return Poses(moved / moved.sum(), self.rolls - roll)

    def shows_rotation(self, shape: Sequence[int], pivot: Array) -> bool:
        """Return whether the kernels differ over a picture of that shape. The pivot is a (row, column)."""
        places = np.array([(0.5, 0.5), (0.1, 0.1), (0.1, 0.9), (0.9, 0.1), (0.9, 0.9)]) * shape
        centre, *corners = self.centred().kernels(places - pivot)
        return min(similarity(centre, corner) for corner in corners) < SAME_KERNEL

    def field(self, shape: Sequence[int], nodes: int, pivot: Array) -> Field:
        """Return the PSF field for a picture of that shape, with `nodes` nodes along its longer side."""
        places = node_places(shape, nodes, pivot)
        kernels = self.centred().kernels(places.reshape(-1, 2))
        return as_field(PsfField(kernels.reshape(*places.shape[:2], self.side, self.side)))


def poses_of_kernel(kernel: Array) -> Poses:
    """Return the poses of a shake that has this kernel everywhere."""
    return Poses(squared(kernel, room=0)[None], np.zeros(1))


def poses_of_line(motion: Array, roll: float) -> Poses:
    """Return the poses of a steady movement by this (down, right) vector in pixels and this angle in radians."""
    times, reach = np.linspace(-0.5, 0.5, 64), math.ceil(np.abs(motion).max() / 2) + ROOM
    down, right = (np.maximum(1 - np.abs(times[:, None] * way - np.arange(-reach, reach + 1)), 0) for way in motion)
    return Poses(down[:, :, None] * right[:, None, :], roll * times)


def _bilinear_matrix(points: Array, side: int) -> sparse.csc_array:
    """Return the matrix that shares each pose's weight among the four pixels around its point in each place's kernel.

    `points` holds (poses, places, 2) rows and columns in a square of that side. Those outside it move to its rim.
    The matrix has a column for each pose, and a row for each entry of the flattened (places, side, side) kernels.
    """
    poses, places, _ = points.shape
    pixels, fractions = np.divmod(points.clip(0, side - 1.001), 1)  # The next row and column must exist too.
    down, right = (np.stack([1 - one, one], -1) for one in np.moveaxis(fractions.astype(np.float32), -1, 0))
    shares = down[..., None] * right[..., None, :]  # (poses, places, 2, 2)
    top_left = ((np.arange(places) * side + pixels[..., 0]) * side + pixels[..., 1]).astype(np.int32)
    rows = top_left[..., None] + np.array([0, 1, side, side + 1], np.int32)  # (poses, places, 4)
    # The entries are already in the order of the columns, and each column has as many, so nothing needs sorting.
    column_starts = np.arange(poses + 1, dtype=np.int32) * 4 * places
    return sparse.csc_array((shares.ravel(), rows.ravel(), column_starts), (places * side**2, poses))


def _roll_shares(old: Array, new: Array) -> Array:
    """Return the (new, old) matrix that shares each old angle's weight among the new angles near it.

    The shares fall linearly over one step of the coarser grid, so that a finer new grid is left with no gaps.
    """
    step = max(new[1] - new[0], np.abs(np.diff(old)).max(initial=0))
    shares = np.maximum(1 - np.abs(new[:, None] - old.clip(new[0], new[-1])) / step, 0)
    return shares / shares.sum(0)


def _cleaned(weights: Array, faint: float = _FAINT) -> Array:
    """Return the weights of at most `_MAX_POSES`, without faint ones and small islands, with a sum of 1."""
    smooth = ndimage.gaussian_filter(weights, (0.7, 0.5, 0.5), mode="constant")
    # The mean of the weights, each weighted by itself, is the weight of a typical pose.
    labels, _ = ndimage.label(smooth > faint * (smooth**2).sum() / smooth.sum(), touching(3))
    masses = np.bincount(labels.ravel(), weights.ravel())
    masses[0] = 0
    weights = np.where(masses[labels] >= _SPECK * masses.max(), weights, 0)
    weights[weights < np.sort(weights, None)[-_MAX_POSES:][0]] = 0
    return weights / weights.sum()
