"""Fits camera rotation to a whole picture, from coarse to fine. The latent image and the poses alternate."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.transfers import downloaded, uploaded
from restoration.blind.budget import TEXTURE_SIDE
from restoration.blind.evidence.grey import GreyImage
from restoration.blind.evidence.noise import noise_sigma
from restoration.blind.fitting.alternation import (
    COLD_WEIGHTS,
    WARM_WEIGHTS,
    Alternation,
    central_lags,
    gradients_of,
    strongest_edges,
)
from restoration.blind.fitting.geometry import CELLS
from restoration.blind.fitting.kernel_shape import FAINT
from restoration.blind.fitting.poses import Poses
from restoration.blind.fitting.pyramid import COARSEST_LENGTH, EDGE_GROWTH, ROUNDS, level_scale
from restoration.kernels.interface import fast_length
from restoration.psf.field import Field
from restoration.psf.shapes import Array


class _Patches:
    """Parts of an image that each have nearly one kernel, with margins wide enough that their borders do not matter."""

    def __init__(self, image: GreyImage, side: int, backend: str) -> None:
        plane, spans = image.values, []
        for size in plane.shape:
            edges = np.linspace(0, size, max(round(size / _cell_side(plane, side)), 2) + 1).astype(int).tolist()
            spans.append(list(itertools.pairwise(edges)))
        self._like = plane
        self._cores = np.array(list(itertools.product(*spans)))  # (patches, 2, 2): the start and stop along each axis.
        self._windows = (self._cores + np.array([-1, 1]) * (side // 2)).clip(0)  # The cores with their margins.
        self.places = (self._cores.sum(2) - plane.shape) / 2
        on_host = plane.cpu()  # Measuring each patch's noise on an accelerator would mean waiting for it each time.
        self._planes = [
            Alternation(image.crop(cut), side // 4, backend, noise_sigma(on_host[cut]))
            for cut in map(_cut, self._windows)
        ]

    def latent_gradients(self, poses: Poses, lam: float) -> Tensor:
        """Return the (2, height, width) gradients of the latent image, found patch by patch."""
        gradients = self._like.new_empty(2, *self._like.shape)
        psfs = uploaded(poses.kernels(self.places), self._like)
        for plane, psf, core, window in zip(self._planes, psfs, self._cores, self._windows, strict=True):
            gradients[:, *_cut(core)] = gradients_of(plane.latent_image(psf, lam))[:, *_cut(core - window[:, :1])]
        return gradients


def _cell_side(plane: Tensor, kernel_side: int) -> int:
    """Return the side of a part that is given one kernel. A smaller one would be mostly margin."""
    return max(math.ceil(max(plane.shape) / CELLS), 3 * kernel_side // 2)


def _cut(ends: Array) -> tuple[slice, ...]:
    return tuple(slice(*pair) for pair in ends.tolist())


class _Cells:
    """A division of a picture into squares that each get one kernel, for convolution by overlap-add.

    A kernel spreads a cell's light over the cell's *footprint*, which is the cell with a margin of the kernel's reach.
    The picture is padded with zeros, below and to the right, to a whole number of cells.
    """

    def __init__(self, like: Tensor, kernel_side: int) -> None:
        self._height, self._width = like.shape
        self._side, self._reach = _cell_side(like, kernel_side), kernel_side // 2
        self._footprint = self._side + 2 * self._reach
        self._below, self._right = -self._height % self._side, -self._width % self._side
        # On this grid, neither a footprint nor the lags between two of a kernel's entries wrap around.
        self.fft_grid = (fast_length(max(self._footprint, 2 * kernel_side)),) * 2

    def split(self, planes: Tensor, margin: int = 0) -> Tensor:
        """Return (planes, height, width) values as (cells, planes, n, n), where n is a cell's side plus two margins."""
        padded, side = functional.pad(planes, (0, self._right, 0, self._below)), self._side + 2 * margin
        return functional.unfold(padded, side, padding=margin, stride=self._side).T.unflatten(
            1, (len(planes), side, -1)
        )

    def footprints(self, planes: Tensor) -> Tensor:
        """Return the (cells, planes, footprint, footprint) parts of the planes that each cell's light can reach."""
        return self.split(planes, self._reach)

    def centroids(self, energies: Tensor) -> Array:
        """Return the (cells, 2) centroids of (cells, 1, side, side) energies, as offsets from the picture's centre."""
        axes = [torch.arange(size, device=energies.device) - (size - 1) / 2 for size in (self._height, self._width)]
        offsets = self.split(torch.stack(torch.meshgrid(*axes, indexing="ij")))
        return ((offsets * energies).sum((2, 3)) / energies.sum((2, 3))).cpu().numpy()

    def blurred(self, spectra: Tensor, kernels: Tensor) -> Tensor:
        """Return the (planes, height, width) sum of all cells, each convolved with its own kernel.

        `spectra` are the transforms of `split(planes)` on `fft_grid`, and `kernels` holds a square one for each cell.
        """
        convolved = torch.fft.irfft2(spectra * torch.fft.rfft2(kernels, self.fft_grid)[:, None], self.fft_grid)
        columns = convolved[..., : self._footprint, : self._footprint].flatten(1).T
        padded_shape = self._height + self._below, self._width + self._right
        added = functional.fold(columns, padded_shape, self._footprint, padding=self._reach, stride=self._side)
        return added[:, : self._height, : self._width]


def _refitted(poses: Poses, gradients: Tensor, seen: Tensor, usable: Tensor) -> Poses:
    """Return poses that better blur the sharp `gradients` into those `seen`. Both are (2, height, width).

    Each cell is blurred by the kernel at the centroid of its gradients' energy. Its gradients are then correlated with
    the misfit and with themselves, which gives the descent direction and the Hessian that `Poses.fitted` needs.
    """
    side, cells = poses.side, _Cells(usable, poses.side)
    sharp, grid = cells.split(gradients), cells.fft_grid
    energies = sharp.square().sum(1, keepdim=True) + 1e-20
    places, spectra = cells.centroids(energies), torch.fft.rfft2(sharp, grid)
    misfit = (seen - cells.blurred(spectra, uploaded(poses.kernels(places), gradients))) * usable

    totals = energies.sum((2, 3))[..., None]
    weighted = spectra.conj() / (totals + totals.mean())[:, None]  # No one busy cell may dominate.
    descents = torch.fft.irfft2((weighted * torch.fft.rfft2(cells.footprints(misfit), grid)).sum(1), grid)
    autos = torch.fft.irfft2((weighted * spectra).sum(1), grid)
    # A footprint begins one reach before its cell, so the first lags of `descents` are the kernel's entries in order.
    auto_lags, descent_lags = downloaded(central_lags(autos, side - 1), descents[:, :side, :side])
    return poses.fitted(places, auto_lags, descent_lags, FAINT)


def _improved(poses: Poses, image: GreyImage, is_finest: bool, backend: str) -> Poses:
    """Return the poses after one level's alternations, over which the L0 weight falls.

    Only the strongest edges are reliable while the poses are rough. After the finest level's first round they are
    nearly right, and are fitted to all gradients, as weak edges that are left out would pass for parts of the path.
    """
    plane, usable = image
    patches, seen = _Patches(image, poses.side, backend), gradients_of(plane)
    first, last = (COLD_WEIGHTS[1], WARM_WEIGHTS[2] / 2) if is_finest else WARM_WEIGHTS[:2]
    for done, lam in enumerate(np.geomspace(first, last, ROUNDS)):
        sharp = patches.latent_gradients(poses, lam)
        if done == 0 or not is_finest:
            sharp = strongest_edges(sharp, round(math.sqrt(plane.numel() * poses.side) * EDGE_GROWTH**done))
        poses = _refitted(poses, sharp * usable, seen, usable)
    return poses


def _centre(plane: Tensor) -> Array:
    return (np.array(plane.shape) - 1) / 2


def fit_rotation(image: GreyImage, start: Poses, backend: str) -> Field | None:
    """Return the PSF field of the fitted poses, or None as soon as a coarse level shows no rotation."""
    blurred = image.values
    # The start is roughly right, so the shake may be twice as long at the first level as in a search from a spot.
    largest = min(2 * COARSEST_LENGTH / start.length, TEXTURE_SIDE / math.sqrt(blurred.numel()), level_scale(1))
    scales = [scale for scale in map(level_scale, range(3, -1, -1)) if scale >= 0.8 * largest]
    poses, last_scale = start, 1.0
    for level, scale in enumerate(scales):
        progress.advance("finding the rotation", level, len(scales))
        poses, last_scale = poses.on_grid(scale / last_scale, scale * math.hypot(*blurred.shape) / 2), scale
        small = image.resized(scale)
        poses = _improved(poses, small, scale == 1, backend)
        if scale < 1 and not poses.shows_rotation(small.values.shape, _centre(small.values)):
            return None
    return poses.field(blurred.shape, CELLS + 1, _centre(blurred))
