"""Brings a registered frame to the brightness and colour of a target."""

import math

import cv2
import numpy as np
import torch
from torch import Tensor

from restoration.arrays.missing import block_means
from restoration.arrays.noise import MAD_TO_SIGMA
from restoration.merging.filters import reduction, resized

_GAIN_SIDE, _BACKGROUND_SIDE = 500, 48  # Pixels. The sizes at which the gain and the background are measured.
_SAMPLED_SIDE = 1500  # Pixels. Of a larger photo, only a grid of about this size is looked at.
_APERTURE = 17  # Pixels at the gain's size. It holds all of a star's light, whatever the seeing.
_STRONGEST = 0.1  # The share of the apertures, those with the most contrast in both images, that give the gain.
_REWEIGHTINGS = 6
_TONE_RIDGE = 0.01  # A scene with less contrast than this share of its brightness cannot show a tone curve.


def matched(frame: Tensor, target: Tensor, is_linear: bool) -> tuple[Tensor, float]:
    """Return the frame with the target's exposure, and the mean gain that this took. The frame is overwritten.

    Each channel gets a gain and a tilted offset, such as a brightening sky needs. Unless the values are linear, it also
    gets a quadratic tone curve. Both fits are robust, so that a moving object has no say.
    """
    step = 1 if is_linear else reduction(frame, _SAMPLED_SIDE)  # Photometry of stars needs every pixel.
    sample, target = frame[..., step // 2 :: step, step // 2 :: step], target[..., step // 2 :: step, step // 2 :: step]
    factor = reduction(sample, _GAIN_SIDE)
    small, small_target = block_means(sample, factor), block_means(target, factor)
    gains = [_gain(own[0].numpy(), other[0].numpy()) for own, other in zip(small, small_target, strict=True)]
    factor = reduction(small, _BACKGROUND_SIDE)
    coarse, coarse_target = block_means(small, factor), block_means(small_target, factor)
    for channel, gain, own, other in zip(frame.split(1), gains, coarse, coarse_target, strict=True):
        background, slope, bend = _tones(gain * own[0].double().numpy(), other[0].double().numpy(), is_linear)
        channel.mul_((channel * (bend * gain**2)).add_((1 + slope) * gain))
        channel.add_(resized(torch.from_numpy(background).float()[None, None], frame.shape[2:]))
    return frame, float(np.mean(gains))


def _gain(frame: np.ndarray, target: np.ndarray) -> float:
    """Return the median ratio of two planes' aperture photometry, or 1 if the noise could explain its distance from 1.

    Unlike a regression, which noise pulls towards zero, this treats both planes alike.
    """
    own, other = (_photometry(plane, np.isnan(frame + target)) for plane in (frame, target))
    product = own * other
    is_strong = product > max(np.quantile(product, 1 - _STRONGEST), 0)
    if not is_strong.any():
        return 1.0
    logs, weights = np.log(other[is_strong] / own[is_strong]), product[is_strong]
    middle = np.quantile(logs, 0.5, weights=weights, method="inverted_cdf")
    spread = MAD_TO_SIGMA * np.quantile(np.abs(logs - middle), 0.5, weights=weights, method="inverted_cdf")
    independent = max(weights.sum() ** 2 / np.square(weights).sum() / _APERTURE**2, 1)
    return math.exp(middle) if abs(middle) > 2 * spread / math.sqrt(independent) else 1.0


def _photometry(plane: np.ndarray, is_missing: np.ndarray) -> np.ndarray:
    """Return the mean in a square aperture round each pixel, less that of its surroundings. It is 0 near gaps."""
    plane, wide = np.where(is_missing, 0, plane).astype(np.float64), (2 * _APERTURE + 1,) * 2
    contrast = cv2.blur(plane, (_APERTURE,) * 2) - cv2.blur(plane, wide)
    return np.where(cv2.blur(is_missing.astype(np.float32), wide) > 0.5 / _APERTURE**2, 0, contrast)


def _tones(frame: np.ndarray, target: np.ndarray, is_linear: bool) -> tuple[np.ndarray, float, float]:
    """Return the plane and the two numbers in target − frame ≈ plane + slope·frame + bend·frame².

    The fit is by least squares, reweighted for a Cauchy loss. It takes the mean of the two for the frame's values,
    since the frame's own noise would pull the slope down.
    """
    known = ~np.isnan(frame + target)
    if not (known.any() and (scale := np.abs(frame[known]).max())):
        return np.zeros_like(frame), 0.0, 0.0
    rows, columns = np.indices(frame.shape) / max(frame.shape)
    values = (frame + target) / 2 * (not is_linear) / scale
    terms = np.stack([np.ones_like(rows), rows, columns, values, values**2], -1)
    design, wanted = terms[known], (target - frame)[known] / scale
    fit = np.array([np.median(wanted), 0, 0, 0, 0])
    for _ in range(_REWEIGHTINGS):
        errors = np.abs(design @ fit - wanted)
        weights = 1 / (1 + (errors / (2 * np.median(errors) or 1.0)) ** 2)
        ridge = np.diag([0, 0, 0, 1, 1]) * _TONE_RIDGE**2 * weights.sum()
        fit = np.linalg.lstsq((design.T * weights) @ design + ridge, (design.T * weights) @ wanted)[0]
    return scale * terms[..., :3] @ fit[:3], float(fit[3]), float(fit[4] / scale)
