"""Finding a shake that rolls. A cartoon of the picture and the poses' weights improve each other in turn."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.choose.photo.blur.poses import Shake
from restoration.choose.photo.blur.shake import shrunk
from restoration.choose.photo.blur.sharpening import Plane, slopes_of, strongest
from restoration.kernels.interface import fast_length
from restoration.psf.field import Field
from restoration.psf.shapes import Array

_PATCHES, _CELLS, _NODES = 8, 8, 9  # Along the longer side: for the cartoon, for the fit, and of the field.
_SCALES, _ROUNDS = (0.35, 0.5, 0.71, 1.0), 6
_SHORT, _FEW_PIXELS = 14, 420**2  # The search starts where the shake is as short, and the picture as small.
_FIRST_LAM, _LAST_LAM, _FINAL_LAM = 1.4e-2, 2e-3, 4e-4
_EDGES, _MORE_EDGES = 1.0, 1.18  # As for one PSF.
_FAINT = 0.12  # A small picture shows its poses less clearly, so more of them are dropped.


class _Patches:
    """Parts of a plane that each have nearly one PSF, and enough round them that their rims do not matter."""

    def __init__(self, plane: Tensor, usable: Tensor, side: int, backend: str) -> None:
        self._like, spans = plane, []
        for size in plane.shape:
            edges = np.linspace(0, size, max(round(_PATCHES * size / max(plane.shape)), 2) + 1).astype(int).tolist()
            spans.append(list(itertools.pairwise(edges)))
        self._cores = np.array(list(itertools.product(*spans)))  # By patch, axis and end.
        self._windows = (self._cores + np.array([-side, side])).clip(0)
        self.places = (self._cores.sum(2) - plane.shape) / 2
        self._planes = [Plane(plane[_cut(one)], usable[_cut(one)], side // 2, backend) for one in self._windows]

    def cartoon_slopes(self, shake: Shake, lam: float) -> Tensor:
        slopes = self._like.new_empty(2, *self._like.shape)
        for plane, psf, core, window in zip(
            self._planes, shake.psfs(self.places), self._cores, self._windows, strict=True
        ):
            slopes[:, *_cut(core)] = slopes_of(plane.cartoon(psf, lam))[:, *_cut(core - window[:, :1])]
        return slopes


def _cut(ends: Array) -> tuple[slice, ...]:
    return tuple(slice(*pair) for pair in ends.tolist())


def _refitted(shake: Shake, slopes: Tensor, seen: Tensor, usable: Tensor) -> Shake:
    """So that it blurs the sharp `slopes` into those `seen`. Each small cell of them has the PSF of its own place."""
    side, (height, width) = shake.side, usable.shape
    cell = max(math.ceil(max(height, width) / _CELLS), 3 * side // 2)
    padding, wide, reach = (0, -width % cell, 0, -height % cell), cell + side - 1, side // 2
    grid, padded = (fast_length(max(wide, 2 * side)),) * 2, (height + padding[3], width + padding[1])

    def cells(planes: Tensor, margin: int = 0) -> Tensor:
        columns = functional.unfold(functional.pad(planes, padding), cell + 2 * margin, padding=margin, stride=cell)
        return columns.T.unflatten(1, (len(planes), cell + 2 * margin, -1))

    sharp = cells(slopes)
    energies = sharp.square().sum(1, keepdim=True) + 1e-20
    axes = [torch.arange(size, device=slopes.device) - (size - 1) / 2 for size in (height, width)]
    offsets = cells(torch.stack(torch.meshgrid(*axes, indexing="ij")))
    places = ((offsets * energies).sum((2, 3)) / energies.sum((2, 3))).cpu().numpy()
    spectra = torch.fft.rfft2(sharp, grid)
    blurs = torch.fft.rfft2(slopes.new_tensor(shake.psfs(places)), grid)[:, None]
    blurred = torch.fft.irfft2(spectra * blurs, grid)[..., :wide, :wide].flatten(1).T
    misfit = (seen - functional.fold(blurred, padded, wide, padding=reach, stride=cell)[:, :height, :width]) * usable
    totals = energies.sum((2, 3))[..., None]
    spectra_evened = spectra.conj() / (totals + totals.mean())[:, None]  # One busy cell must not rule.
    falls = torch.fft.irfft2((spectra_evened * torch.fft.rfft2(cells(misfit, reach), grid)).sum(1), grid)
    autos = torch.fft.irfft2((spectra_evened * spectra).sum(1), grid).roll((side - 1,) * 2, (1, 2))
    lags = 2 * side - 1
    return shake.fitted(places, autos[:, :lags, :lags].cpu().numpy(), falls[:, :side, :side].cpu().numpy(), _FAINT)


def _improved(shake: Shake, plane: Tensor, usable: Tensor, last_lam: float, backend: str) -> Shake:
    patches, seen = _Patches(plane, usable, shake.side, backend), slopes_of(plane)
    edges = _EDGES * math.sqrt(plane.numel() * shake.side)
    for lam in np.geomspace(_FIRST_LAM, last_lam, _ROUNDS):
        shake = _refitted(shake, strongest(patches.cartoon_slopes(shake, lam), round(edges)) * usable, seen, usable)
        edges *= _MORE_EDGES
    return shake


def _centre(plane: Tensor) -> Array:
    return (np.array(plane.shape) - 1) / 2


def find_rolling(blurred: Tensor, usable: Tensor, start: Shake, backend: str) -> Field | None:
    """None if it shows no roll."""
    first = min(_SHORT / start.length, math.sqrt(_FEW_PIXELS / blurred.numel()), _SCALES[-2])
    shake, before, scales = start, 1.0, [scale for scale in _SCALES if scale >= 0.8 * first]
    for level, scale in enumerate(scales):
        progress.advance("finding the roll", level, len(scales))
        shake, before = shake.on_grid(scale / before, scale * math.hypot(*blurred.shape) / 2), scale
        plane, usable_here = shrunk(blurred, scale), (shrunk(usable, scale) > 0.9).to(blurred.dtype)
        shake = _improved(shake, plane, usable_here, _FINAL_LAM if scale == 1 else _LAST_LAM, backend)
        if scale < 1 and not shake.shows_roll(plane.shape, _centre(plane)):
            return None
    return shake.field(blurred.shape, _NODES, _centre(blurred))
