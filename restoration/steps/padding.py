"""Finding the pixels of a measurement that were never measured: dropped planes, and borders of zeros."""

import math

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.noise import estimate_sigma, quantiles

_RINGS = 4  # The data are compared at distances of up to this many pixels from an area of zeros.
_MOST_STRAY_ZEROS = 0.2  # If a larger share of the outermost ring is zero, then zero is an ordinary value there.
_LEAST_STEP = 0.7  # Beside padding, the second ring is at least this bright, relative to the outermost.
# A ring was interpolated together with the padding if that quantile of it is below this share of the outermost's.
_DARK_SHARE, _DIMMED_RIM = 0.03, 0.85
_FEWEST_LIT_PIXELS = 100  # Light does not go from so many pixels of one plane to none of the next.


def find_padding(image: Tensor) -> Tensor | None:
    """Return a mask of the dropped planes and zero padding in a (channels, depth, height, width) image, or None.

    A blank image, such as a dropped frame or a tile that lies wholly in the border, is all padding.
    """
    return torch.ones_like(image, dtype=torch.bool) if is_blank(image) else _padding_and_rim(image)[0]


def without_padding(image: Tensor) -> Tensor:
    """Return the image with NaN at its padding, and at any rim that resampling has mixed with that padding."""
    for mask in _padding_and_rim(image):
        image = image if mask is None else image.masked_fill(mask, math.nan)
    return image


def is_blank(image: Tensor) -> bool:
    """Return whether every known pixel has the same value, as in a frame that the camera dropped."""
    return bool(_is_constant(image.reshape(1, -1)))


def _is_constant(rows: Tensor) -> Tensor:
    """Return whether the known values along the last axis are all equal. That holds too if none is known."""
    return rows.nan_to_num(-math.inf).amax(-1) <= rows.nan_to_num(math.inf).amin(-1)


def _padding_and_rim(image: Tensor) -> tuple[Tensor | None, Tensor | None]:
    dropped = _dropped_planes(image)
    border, rim = _zero_border(image if dropped is None else image.masked_fill(dropped, math.nan))
    if dropped is None or border is None:
        return border if dropped is None else dropped, rim
    return dropped | border, rim


def _dropped_planes(image: Tensor) -> Tensor | None:
    """Return a mask of the constant planes whose nearest varying plane is too well lit to have faded to them."""
    if image.shape[1] == 1:
        return None
    planes = image.flatten(2)
    is_constant = _is_constant(planes).cpu().numpy()
    is_dropped = np.zeros_like(is_constant)
    for channel, plane in np.argwhere(is_constant).tolist():
        if len(varying := np.flatnonzero(~is_constant[channel])):
            nearest = planes[channel, int(varying[np.abs(varying - plane).argmin()])]
            lit = int(((nearest - planes[channel, plane].nanmedian()).abs() > 0).sum())
            is_dropped[channel, plane] = lit >= min(_FEWEST_LIT_PIXELS, len(nearest) / 2)
    return (
        torch.as_tensor(is_dropped, device=image.device)[..., None, None].expand_as(image) if is_dropped.any() else None
    )


def _zero_border(image: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Return masks of the areas of zeros that end in a step, and of their rim if it is dimmed.

    Registration, stacking and deskewing leave such areas. True darkness fades gradually, or is speckled with photons.
    """
    zero = image == 0
    if not zero.any():
        return None, None
    areas = _dilated(~_dilated(~zero))
    if min(image.shape[2:]) > 2 * _RINGS:  # A shift by one pixel leaves a single row or column of zeros.
        areas |= zero.all(2, keepdim=True) | zero.all(3, keepdim=True)
    if not areas.any():
        return None, None
    rings, reached = [], areas
    for _ in range(_RINGS):
        inner, reached = reached, _dilated(reached)
        ring = image[reached & ~inner]
        if len(ring := ring[~ring.isnan()]):
            rings.append(ring)
    if not rings or (rings[-1] == 0).float().mean() > _MOST_STRAY_ZEROS:
        return None, None
    second, outermost = rings[min(1, len(rings) - 1)], rings[-1]
    # Magnitudes are compared so that the test also holds for data from which the background was subtracted.
    if not second.abs().median() > _LEAST_STEP * outermost.abs().median():
        return None, None
    if estimate_sigma(image.masked_fill(areas, math.nan)) == 0:  # The black of a noise-free drawing is data.
        return None, None
    border = _connected(areas, zero)
    rim, usual = border, quantiles(outermost, _DARK_SHARE)[0]
    for ring in rings[:2]:
        if usual > 0 and quantiles(ring, _DARK_SHARE)[0] < _DIMMED_RIM * usual:
            rim = _dilated(rim)
    return border, None if rim is border else rim & ~border


def _dilated(mask: Tensor) -> Tensor:
    """Return a boolean mask dilated by one pixel within each plane."""
    for axis in (2, 3):
        inner, wider = mask.shape[axis] - 1, mask.clone()
        wider.narrow(axis, 0, inner).logical_or_(mask.narrow(axis, 1, inner))
        wider.narrow(axis, 1, inner).logical_or_(mask.narrow(axis, 0, inner))
        mask = wider
    return mask


def _connected(seeds: Tensor, mask: Tensor) -> Tensor:
    """Return the parts of a boolean mask that touch the seeds within a plane."""
    from scipy import ndimage  # SciPy is slow to import.

    cross = ndimage.generate_binary_structure(2, 1)[None, None]
    grown = ndimage.binary_propagation(seeds.cpu().numpy(), cross, mask.cpu().numpy())
    return torch.as_tensor(grown, device=mask.device)
