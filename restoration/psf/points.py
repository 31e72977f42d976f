"""One PSF from many point sources: the beads of a slide, or the stars of a sky."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, spatial
from skimage.feature import peak_local_max

from restoration.psf.shapes import Array

_MAD_TO_SIGMA = 1.4826
_FOUND, _USABLE = 8, 25  # A peak's height over the noise.
_FAINTEST = 0.04  # Of the brightest. Fainter peaks may be a bright one's rings, and do it little harm.
_MOST_POINTS, _MOST_CANDIDATES = 60, 400
_ALONE = 3.0  # In widths: how far a point must be from any other, and from the edge.
_WIDER, _UNLIKE = 1.2, 2.5  # Of a clump or a galaxy: its width, and its distance from the median, over the usual.
# How far the PSF is followed across, in widths. A widefield bead's haze goes far, and a star's wings do not.
_PLANE_REACH, _STACK_REACH = 3.5, 16


class Distilled(NamedTuple):
    weights: Array  # With the noise of the mean left in, and the background taken off.
    used: int
    found: int
    widths: tuple[float, ...]  # Full, at half height, along each axis.

    @property
    def account(self) -> str:
        widths = " × ".join(f"{width:.1f}" for width in self.widths)
        return f"{self.used} of {self.found} point sources, and is {widths} pixels wide at half height"


def widths_at(image: Array, place: tuple[int, ...], floor: float = 0.0) -> tuple[float, ...]:
    widths = []
    for axis, at in enumerate(place):
        line, width = np.moveaxis(image, axis, -1)[(*place[:axis], *place[axis + 1 :])] - floor, 0.0
        for side in (line[at:], line[at::-1]):
            end = int(np.argmax(np.append(side, 0) <= side[0] / 2))
            width += (
                len(side) if end in (0, len(side)) else end - (side[0] / 2 - side[end]) / (side[end - 1] - side[end])
            )
        widths.append(float(width))
    return tuple(widths)


def _noise(image: Array) -> float:
    return _MAD_TO_SIGMA * float(np.median(np.abs(np.diff(image, 2)))) / 6**0.5


def _peaks(image: Array, noise: float) -> tuple[np.ndarray, Array, Array]:
    """Their places, their heights over what surrounds them, and their widths across; the highest first."""
    across = (0,) * (image.ndim - 2)
    smooth = ndimage.gaussian_filter(image, 0.8)
    around = ndimage.grey_opening(smooth, (*[1] * len(across), 21, 21))
    heights = smooth - around
    least = max(_FOUND * noise / 2, 0.1 * _FAINTEST * float(heights.max()))
    places = peak_local_max(
        heights, min_distance=2, threshold_abs=least, exclude_border=False, num_peaks=_MOST_CANDIDATES
    )
    widths = [np.mean(widths_at(image, tuple(place), around[*place])[-2:]) for place in places]
    return places, heights[*places.T], np.array(widths)


def _is_clipped(image: Array, place: np.ndarray) -> bool:
    core = image[tuple(slice(max(at - 2, 0), at + 3) for at in place)]
    return bool((core == core.max()).sum() > 2)


def _cut_out(image: Array, place: np.ndarray, reach: np.ndarray, width: float) -> Array:
    """Centred to a fraction of a pixel, with NaN beyond the image."""
    corner = np.maximum(place - reach - 2, 0)
    part = image[tuple(map(slice, corner, place + reach + 3))].astype(np.float64)
    smooth, centre = ndimage.gaussian_filter(part, width / 3), (place - corner).astype(float)
    for axis in range(image.ndim):
        index = (place - corner).tolist()
        line = smooth[(*index[:axis], slice(max(index[axis] - 1, 0), index[axis] + 2), *index[axis + 1 :])]
        if len(line) == 3 and (bend := line[0] - 2 * line[1] + line[2]) < 0:
            centre[axis] += np.clip((line[0] - line[2]) / (2 * bend), -1, 1)
    grid = np.indices(2 * reach + 1) + (centre - reach).reshape(-1, *[1] * image.ndim)
    return ndimage.map_coordinates(part, grid, order=3, cval=np.nan)


def _without_floor(cut: Array) -> Array:
    """A star stands on a plane that its rim shows. A bead's haze reaches the rim, except in the planes of its focus."""
    rim = np.ones(cut.shape[-2:], bool)
    rim[2:-2, 2:-2] = False
    if cut.ndim == 3:
        return cut - np.nanmedian(cut[len(cut) // 2 - 1 : len(cut) // 2 + 2, rim])
    terms = np.stack([np.ones(cut.shape), *(np.indices(cut.shape) - len(cut) // 2)], -1)
    known = rim & np.isfinite(cut)
    off = np.abs(cut - np.median(cut[known]))
    known &= off <= 4 * _MAD_TO_SIGMA * np.median(off[known])
    return cut - terms @ np.linalg.lstsq(terms[known], cut[known])[0]


def distil(image: Array) -> Distilled | None:
    """None if it shows no lone point source that stands well clear of the noise."""
    noise = _noise(image)
    places, heights, widths = _peaks(image, noise)
    is_good = (heights > _USABLE * noise / 2) & (widths > 1.3)  # A narrower one is a hot pixel or a cosmic ray.
    is_good &= np.array([not _is_clipped(image, place) for place in places], bool)
    if not is_good.any():
        return None
    is_good &= heights > _FAINTEST * heights[is_good].max()
    width = float(np.quantile(widths[is_good], 0.3))
    # Along a bead's own axis lie the lesser peaks of its PSF.
    apart = spatial.distance.squareform(spatial.distance.pdist(places[:, -2:]))
    is_own_lobe = (apart < width) & (heights < heights[:, None]) | np.eye(len(places), dtype=bool)
    is_rival = (heights > 4 * _FAINTEST * heights[:, None]) & ~is_own_lobe
    found = int((is_good & ~((apart < _ALONE * width) & (heights > heights[:, None])).any(1)).sum())
    nearest = np.where(is_rival, apart, np.inf).min(1)
    to_edge = np.minimum(places, np.subtract(image.shape, 1) - places)
    is_good &= (nearest > _ALONE * width) & (to_edge[:, -2:].min(1) > _ALONE * width) & (to_edge.min(1) > 1)
    chosen = np.flatnonzero(is_good & (widths < _WIDER * width))[:_MOST_POINTS]
    if not len(chosen):
        return None
    across = _PLANE_REACH * width if image.ndim == 2 else min(_STACK_REACH * width, np.median(nearest[chosen]) / 2)
    reach = np.minimum(
        [int(np.median(to_edge[chosen, 0])), *[np.ceil(across)] * 2][-image.ndim :], (np.array(image.shape) - 1) // 2
    ).astype(int)
    cuts = np.array([_without_floor(_cut_out(image, places[number], reach, width)) for number in chosen])
    return _mean_of_the_like(cuts, reach, width, found)


def _mean_of_the_like(cuts: Array, reach: np.ndarray, width: float, found: int) -> Distilled:
    core = tuple(slice(max(at - round(1.5 * width), 0), at + round(1.5 * width) + 1) for at in reach)
    fluxes = np.nansum(cuts[:, *core].reshape(len(cuts), -1), 1).clip(1e-30)
    shapes = np.ma.masked_invalid(cuts / fluxes.reshape(-1, *[1] * len(reach)))
    usual = np.ma.median(shapes, 0)
    distances = np.sqrt(((shapes - usual)[:, *core] ** 2).reshape(len(cuts), -1).mean(1))
    is_like = np.asarray(distances <= _UNLIKE * np.ma.median(distances))
    shapes, fluxes = shapes[is_like], fluxes[is_like].reshape(-1, *[1] * len(reach))
    # A faint neighbour shows in one cut-out alone.
    off = np.ma.abs(shapes - usual) * fluxes
    shapes = np.ma.masked_where(
        (off > 6 * _MAD_TO_SIGMA * np.ma.median(off) + 0.3 * usual * fluxes) & (len(shapes) > 2), shapes
    )
    mean = np.ma.filled(np.ma.average(shapes, 0, np.broadcast_to(fluxes**1.5, shapes.shape)), 0)
    return Distilled(mean, len(shapes), found, widths_at(mean, tuple(reach)))
