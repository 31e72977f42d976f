"""Finding hot pixels and cosmic-ray tracks.

Their charge did not come through the optics, so they are sharper than anything that the PSF lets through.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import MAD_TO_SIGMA, estimate_sigma
from restoration.psf.kernel import Psf

_SUSPECT = 6.0  # A pixel is examined if it stands this many σ above a neighbour.
_SIGNIFICANT = 12.0  # An outlier stands this many local σ above its neighbours. Few photons give noise long tails.
_LEAST_SPREAD = 0.3  # If a point lights its neighbours less than this, relative to its peak, it looks like an outlier.
_ALLOWANCE = 0.4  # An outlier's neighbours have less than this share of the light that a point would give them.
_MOST_SUSPECTS = 200_000  # This limits the memory that the pixels' neighbourhoods take.
_PIXEL_REACH, _TRACK_REACH = 2, 3  # The radius in pixels of the neighbourhood of a hot pixel, and of a track's pixel.
# A track is thin in some direction. Each (down, right) offset is tried, together with its opposite.
_ACROSS_TRACK = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)
_SKIRT = 3.0  # A pixel that touches a track belongs to it if it is this many σ above the local median.


def without_hot_pixels(image: Tensor, psf: Psf) -> Tensor:
    """Return a (channels, depth, height, width) image with NaN at the single pixels that are too sharp for the PSF."""
    spread = min(map(_spread, psf.each))
    if spread < _LEAST_SPREAD or min(image.shape[2:]) <= _PIXEL_REACH:
        return image
    sigma = estimate_sigma(image)
    suspects, patches = _suspects(image, sigma, _PIXEL_REACH, [(0, 1)])
    own, (around, scatter) = patches[:, _PIXEL_REACH, _PIXEL_REACH], _median_and_scatter(patches, sigma)
    beside = patches[:, 1:-1, 1:-1].flatten(1)[:, 1::2].nanmedian(1).values
    is_sharp = beside - around < _ALLOWANCE * spread * (own - around)
    hot = suspects[is_sharp & (own - beside > _SIGNIFICANT * scatter) & (scatter > 0)]
    if not len(hot):
        return image
    is_hot = _mask_of(hot, image)
    # The fault is the camera's, so a pixel that is hot in most planes is also hot where the scene hides it.
    return image.masked_fill(is_hot | (2 * is_hot.sum(1, keepdim=True) > image.shape[1]), math.nan)


def without_cosmic_rays(image: Tensor, psf: Psf) -> Tensor:
    """Return a (channels, depth, height, width) image with NaN along tracks that are too thin for the PSF."""
    reach, allowed = _TRACK_REACH, _least_spreads(psf)
    if not allowed or min(image.shape[2:]) <= reach:
        return image
    sigma = estimate_sigma(image)
    suspects, patches = _suspects(image, sigma, reach, list(allowed))
    own, (around, scatter) = patches[:, reach, reach], _median_and_scatter(patches, sigma)
    is_track = torch.zeros_like(own, dtype=torch.bool)
    for offset, spread in allowed.items():
        beside = _mean_of_pair(patches, offset)
        is_track |= (beside - around < _ALLOWANCE * spread * (own - around)) & (own - beside > _SIGNIFICANT * scatter)
    if not (is_track := is_track & (scatter > 0)).any():
        return image
    # The track itself is among the 3×3 pixels that are tested for belonging to its skirt.
    near = patches[is_track, reach - 1 : reach + 2, reach - 1 : reach + 2]
    number, down, right = (near > (around + _SKIRT * scatter)[is_track, None, None]).nonzero().T
    places = suspects[is_track][number]
    places[:, 2] = (places[:, 2] + down - 1).clamp_(0, image.shape[2] - 1)
    places[:, 3] = (places[:, 3] + right - 1).clamp_(0, image.shape[3] - 1)
    return image.masked_fill(_mask_of(places, image), math.nan)


def _peak_patch(weights: np.ndarray, reach: int) -> np.ndarray:
    """Return the square of that radius round a PSF's peak, in the peak's plane, scaled to a peak of 1."""
    depth, row, column = np.unravel_index(weights.argmax(), weights.shape)
    side = 2 * reach + 1
    return np.asarray(np.pad(weights[depth], reach)[row : row + side, column : column + side] / weights.max())


def _spread(weights: np.ndarray) -> float:
    """Return the mean light that a point gives its four neighbours, relative to its own pixel."""
    return float(_peak_patch(weights, 1).ravel()[1::2].mean())


def _least_spreads(psf: Psf) -> dict[tuple[int, int], float]:
    """Return, by offset, a point's light at that offset relative to its peak, both measured from the local median.

    Offsets at which a point gives too little light to tell it from a track are left out.
    """
    patches = torch.as_tensor(np.array([_peak_patch(weights, _TRACK_REACH) for weights in psf.each]), device="cpu")
    around = patches.flatten(1).median(1).values
    spreads = {offset: ((_mean_of_pair(patches, offset) - around) / (1 - around)).min() for offset in _ACROSS_TRACK}
    return {offset: spread.item() for offset, spread in spreads.items() if spread >= _LEAST_SPREAD}


def _mean_of_pair(patches: Tensor, offset: tuple[int, int]) -> Tensor:
    """Return the mean of the two pixels at ±offset from the centre of the last two axes."""
    centre, (down, right) = patches.shape[-1] // 2, offset
    return (patches[..., centre + down, centre + right] + patches[..., centre - down, centre - right]) / 2


def _suspects(image: Tensor, sigma: float, reach: int, offsets: list[tuple[int, int]]) -> tuple[Tensor, Tensor]:
    """Return the indices of the pixels that are well above a neighbour at some ±offset, and the patch round each."""
    padded, (height, width) = functional.pad(image, (reach,) * 4, mode="reflect"), image.shape[2:]
    lowest = image.clone()
    for down, right in offsets:
        for top, left in ((reach + down, reach + right), (reach - down, reach - right)):
            torch.fmin(lowest, padded[..., top : top + height, left : left + width], out=lowest)
    suspects = (torch.sub(image, lowest, out=lowest) > _SUSPECT * sigma).nonzero()
    patches = padded.unfold(2, 2 * reach + 1, 1).unfold(3, 2 * reach + 1, 1)
    if len(suspects) > _MOST_SUSPECTS:
        beside = torch.stack([_mean_of_pair(patches, offset)[*suspects.T] for offset in offsets])
        curvature = image[*suspects.T] - beside.amin(0)
        suspects = suspects[curvature.nan_to_num(0.0).topk(_MOST_SUSPECTS).indices]
    return suspects, patches[*suspects.T]


def _median_and_scatter(patches: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """Return each patch's median and robust standard deviation, which shows the larger photon noise of bright areas."""
    values = patches.flatten(1)
    median = values.nanmedian(1).values
    return median, (values - median[:, None]).abs().nanmedian(1).values.mul(MAD_TO_SIGMA).clamp(min=sigma)


def _mask_of(places: Tensor, like: Tensor) -> Tensor:
    mask = torch.zeros_like(like, dtype=torch.bool)
    return mask.index_put_(tuple(places.T), mask.new_ones(()))
