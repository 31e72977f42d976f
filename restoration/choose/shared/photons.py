"""Recognising photon noise, and estimating the camera's gain and offset by the photon transfer method."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from restoration.arrays.missing import block_means
from restoration.arrays.noise import quantiles

# Fourth differences along both axes let hardly any of a blurred scene through. They multiply the variance by 70².
_ORDER, _VARIANCE_GAIN = 4, 70**2
_BLOCK = 6  # The mean and the variance are measured in blocks of this side, in pixels.
_LEAST_KNOWN = 0.3  # A block counts if this share of its differences involves no missing pixel.
_LEVELS, _FEWEST_LEVELS = 14, 3  # The blocks are grouped by brightness into at most and at least this many levels.
_FEWEST_BLOCKS = 6  # The brightest level has this many blocks.
_OUTLYING = 6  # A block with this many times the typical variance of its level holds an edge or a hot pixel.
_LEAST_RISE = 1.8  # The variance must rise by this factor from the darkest level to the brightest.
_WORST_MISFIT = 0.3  # The levels' variances may differ from the fitted line by this much on average, in log units.
_FEWEST_CLIPPED = 4  # A detector's limit holds at least this many pixels,
_PILE = 5  # and this many times as many as each of the values just below it.
_DARKEST_SHARE = 0.005  # This quantile stands for the darkest value.
FEW_PHOTONS = 20  # Hardly any photo has fewer photons than this in its brightest pixels.


class Photons(NamedTuple):
    """A camera's noise model, in which the variance at the value v is gain·(v − offset).

    Read noise puts this offset a little below the true dark level.
    """

    gain: float
    offset: float


def _blocks(image: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the noise variance of each small block that holds enough known pixels."""
    details = image.diff(n=_ORDER, dim=2).diff(n=_ORDER, dim=3).square_() / _VARIANCE_GAIN
    inner = image[..., _ORDER // 2 : -_ORDER // 2, _ORDER // 2 : -_ORDER // 2].masked_fill(details.isnan(), math.nan)
    means, variances = (
        block_means(part, _BLOCK, _LEAST_KNOWN).cpu().double().numpy().ravel() for part in (inner, details)
    )
    return means[np.isfinite(variances)], variances[np.isfinite(variances)]


def _levels(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return rows of (mean, variance, number of blocks), brightest first. Brighter levels hold fewer blocks."""
    order, rows = np.argsort(-means), []
    for group in np.split(order, np.unique(np.geomspace(_FEWEST_BLOCKS, len(order), _LEVELS).astype(int))[:-1]):
        kept = group[variances[group] <= _OUTLYING * np.quantile(variances[group], 0.7)]
        if len(kept) >= _FEWEST_BLOCKS // 2 and variances[kept].any():
            rows.append((means[kept].mean(), variances[kept].mean(), len(kept)))
    return np.array(rows)


def fit_photons(image: Tensor) -> Photons | None:
    """Return the robustly fitted noise model, or None unless the variance clearly grows linearly with the value."""
    if min(image.shape[2:]) < _ORDER + _BLOCK:
        return None
    means, variances = _blocks(image)
    if len(means) < 4 * _FEWEST_BLOCKS or len(levels := _levels(means, variances)) < _FEWEST_LEVELS:
        return None
    mean, variance, count = levels.T
    if not np.ptp(mean) > 0:
        return None
    expected, reliability = variance, np.sqrt(np.minimum(count, 100))
    for _ in range(8):
        misfit = np.abs(np.log(variance / expected))
        weights = reliability / expected / np.sqrt(np.maximum(misfit, 0.1))
        gain, at_zero = np.linalg.lstsq(np.stack([mean * weights, weights], 1), variance * weights)[0]
        expected = np.maximum(gain * mean + at_zero, variance.min() / 4)
    if not (expected[0] > _LEAST_RISE * expected[-1] and np.average(misfit, weights=reliability) < _WORST_MISFIT):
        return None
    return Photons(float(gain), min(float(-at_zero / gain), darkest(image)))


def darkest(image: Tensor) -> float:
    """Return the value that hardly any pixel lies below."""
    return quantiles(image, _DARKEST_SHARE)[0]


def detector_limit(image: Tensor) -> float | None:
    """Return the value at which the detector clips, or None if it does not.

    Clipping shows as a pile of pixels at the highest value, whatever the file's type could hold.
    """
    values = image.nan_to_num(-math.inf)
    top = values.max().item()
    if (count := int((values == top).sum())) < _FEWEST_CLIPPED:
        return None
    below = values[(values < top) & (values > quantiles(image, 0.5)[0])]
    if len(below) < count:
        return None
    highest = below.topk(min(2 * count, len(below))).values
    return top if count >= _PILE * len(highest) / len(highest.unique()) else None
