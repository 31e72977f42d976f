"""Removes the bias that strong noise leaves in the mean of photos: above all, the grey veil over their blacks.

A sensor's noise is symmetric in linear light. The camera then clips it at black and white and applies a tone curve, so
the mean of the stored values is not the scene's value, however many frames there are. Given the noise's strength at
each brightness, the value that would give the observed mean can be looked up.
"""

import numpy as np
import torch
from torch import Tensor

from restoration.merging.filters import band, smoothed
from restoration.model.light import Curve
from restoration.noise.model import LUMA_WEIGHTS

_EDGES = np.linspace(0, 1, 21) ** 1.5  # The noise is measured between these levels, which are closer in the shadows.
_FEWEST_PIXELS = 400  # A level with fewer pixels is passed over.
_MOST_PIXELS = 2**19  # More would only take longer.
_COARSE = 3.0  # The σ in pixels of a smoothing beside which a camera's own smoothing of colour is slight.
_LEVELS, _SIGMAS, _DRAWS = np.linspace(0, 1, 65) ** 2, np.geomspace(1e-5, 0.5, 48), 200  # The table's extent.


def without_noise_bias(mean: Tensor, noise: Tensor, curve: Curve | None) -> Tensor:
    """Return the mean of frames with values on [0, 1], corrected for the clipping and the curve that bent their noise.

    `noise` is one frame's noise, with NaN where it is not known.
    """
    is_known, noise = ~noise.sum(0, keepdim=True).isnan(), noise.nan_to_num(0.0)
    levels = smoothed(mean.nan_to_num(0.0), 1.0)
    # Edges differ from frame to frame for other reasons than noise, so only the flatter parts are measured.
    contrast = smoothed(band(levels.mean(0, keepdim=True), 1, 3).abs_(), 2)
    step = mean[0].numel() // _MOST_PIXELS | 1
    is_flat = (is_known & (contrast <= contrast.view(-1)[::step].quantile(0.75))).view(-1)[::step]

    def sampled(image: Tensor) -> np.ndarray:
        return image.flatten(1)[:, ::step][:, is_flat].double().numpy()

    # Cameras smooth the noise of the colours but leave that of the luma. So each channel's noise is measured at a
    # coarse scale, and the luma tells how much stronger it was in single pixels.
    fine, coarse = sampled(noise), sampled(smoothed(noise, _COARSE))
    luma = np.array(LUMA_WEIGHTS) if len(mean) == len(LUMA_WEIGHTS) else np.ones(len(mean))
    if not (coarse_norm := np.linalg.norm(luma @ coarse)):
        return mean
    noises, table = coarse * np.linalg.norm(luma @ fine) / coarse_norm, _table(curve)
    for channel, level, level_samples, noise_samples in zip(mean, levels, sampled(levels), noises, strict=True):
        bins = np.digitize(level_samples, _EDGES)
        groups = [bins == number for number in np.flatnonzero(np.bincount(bins) >= _FEWEST_PIXELS)]
        if observed := [level_samples[group].mean() for group in groups]:
            spreads = [np.sqrt(np.square(noise_samples[group]).mean()) for group in groups]
            shifts = [_true_level(*pair, *table) - pair[0] for pair in zip(observed, spreads, strict=True)]
            lookup = torch.from_numpy(np.interp(np.linspace(0, 1, 256), observed, shifts)).float()
            channel.add_(lookup[level.clamp(0, 1).mul_(255).round_().long()])
    return mean


def _table(curve: Curve | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the standard deviation of the stored value, by true level and by the noise in the light."""
    draws = torch.special.ndtri(torch.from_numpy((np.arange(_DRAWS) + 0.5) / _DRAWS))
    levels = torch.from_numpy(_LEVELS)[:, None, None]
    light = ((curve.to_light(levels) if curve else levels) + torch.from_numpy(_SIGMAS)[:, None] * draws).clamp_(0, 1)
    stored = curve.to_stored(light) if curve else light
    return stored.mean(2).numpy(), stored.std(2).numpy()


def _true_level(observed: float, spread: float, means: np.ndarray, spreads: np.ndarray) -> float:
    """Return the level whose stored values have that mean when their standard deviation is `spread`."""
    expected = [np.interp(spread, *row) for row in zip(spreads, means, strict=True)]
    return float(np.interp(observed, np.maximum.accumulate(expected), _LEVELS))
