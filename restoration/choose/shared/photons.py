"""Telling photon noise, whose variance grows with the light, and finding the camera's gain and dark level from it."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn import functional

from restoration.arrays.noise import quantiles

# Fourth differences along both axes let hardly any of a blurred scene through. They multiply the variance by 70².
_ORDER, _VARIANCE_GAIN = 4, 70**2
_BLOCK, _LEVELS, _FEWEST_BLOCKS, _FEWEST_LEVELS = 6, 14, 6, 3
_OUTLYING = 6  # A block this many times as rough as the typical one at its level holds an edge or a hot pixel.
_LEAST_RISE = 1.8  # Of the variance, from the darkest level to the brightest.
_WORST_MISFIT = 0.3  # The typical distance of a level's variance from the line, as a share of it.
_FEWEST_CLIPPED, _PILE = 4, 5  # Pixels at the top; and their number over that at each of the next values.
_DARKEST_SHARE = 0.005


class Photons(NamedTuple):
    """The variance at a value v is gain·(v − offset). Read noise puts the offset a little below the dark level."""

    gain: float
    offset: float


def _blocks(image: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the noise's variance of each small block that has no missing pixel."""
    details = image.diff(n=_ORDER, dim=2).diff(n=_ORDER, dim=3).square_() / _VARIANCE_GAIN
    inner = image[..., _ORDER // 2 : -_ORDER // 2, _ORDER // 2 : -_ORDER // 2]
    means, variances = (functional.avg_pool2d(part, _BLOCK).cpu().double().numpy().ravel() for part in (inner, details))
    return means[np.isfinite(variances)], variances[np.isfinite(variances)]


def _levels(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Rows of (mean, variance, blocks), ever fewer blocks to a level towards the rare bright ones."""
    order, rows = np.argsort(-means), []
    for group in np.split(order, np.unique(np.geomspace(_FEWEST_BLOCKS, len(order), _LEVELS).astype(int))[:-1]):
        kept = group[variances[group] <= _OUTLYING * np.quantile(variances[group], 0.7)]
        if len(kept) >= _FEWEST_BLOCKS // 2 and variances[kept].any():
            rows.append((means[kept].mean(), variances[kept].mean(), len(kept)))
    return np.array(rows)


def fit_photons(image: Tensor) -> Photons | None:
    """None unless the variance grows with the value, clearly and along a line."""
    if min(image.shape[2:]) < _ORDER + _BLOCK:
        return None
    means, variances = _blocks(image)
    if len(means) < 4 * _FEWEST_BLOCKS or len(levels := _levels(means, variances)) < _FEWEST_LEVELS:
        return None
    mean, variance, count = levels.T
    if not np.ptp(mean) > 0:
        return None
    expected, trust = variance, np.sqrt(np.minimum(count, 100))
    for _ in range(8):
        misfit = np.abs(np.log(variance / expected))
        weights = trust / expected / np.sqrt(np.maximum(misfit, 0.1))
        gain, at_zero = np.linalg.lstsq(np.stack([mean * weights, weights], 1), variance * weights)[0]
        expected = np.maximum(gain * mean + at_zero, variance.min() / 4)
    if not (expected[0] > _LEAST_RISE * expected[-1] and np.average(misfit, weights=trust) < _WORST_MISFIT):
        return None
    return Photons(float(gain), min(float(-at_zero / gain), darkest(image)))


def darkest(image: Tensor) -> float:
    """The value that hardly any pixel lies below."""
    return quantiles(image, _DARKEST_SHARE)[0]


def detector_limit(image: Tensor) -> float | None:
    """It shows as a pile of pixels at the highest value, whatever the file's type could hold."""
    values = image.nan_to_num(-math.inf)
    top = values.max().item()
    if (count := int((values == top).sum())) < _FEWEST_CLIPPED:
        return None
    below = values[(values < top) & (values > quantiles(image, 0.5)[0])]
    if len(below) < count:
        return None
    highest = below.topk(min(2 * count, len(below))).values
    return top if count >= _PILE * len(highest) / len(highest.unique()) else None
