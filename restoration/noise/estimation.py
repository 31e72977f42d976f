"""Estimating the noise model from the image itself.

The image is cut into blocks, and each block's cosine transform gives its power in each frequency band. Noise is
everywhere and texture is not, so the smoothest blocks at each brightness show the noise alone. One half of a block's
coefficients says how smooth it is and the other half is measured, which keeps the choice from biasing the result.
The idea of choosing blocks by some coefficients and measuring others is that of Ponomarenko et al. (2007).
"""

import math

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.noise import estimate_sigma
from restoration.noise.model import BAND_EDGES, OPPONENT_COLOURS, NoiseModel, Spectrum

_SIDE = 16  # Of a block, in pixels.
_MOST_BLOCKS = 6000  # More would only take longer.
_BLOCKS_PER_GROUP, _MOST_GROUPS = 120, 6  # Blocks are grouped by brightness.
_FEWEST_BLOCKS = 40  # With fewer, the noise is taken to be white.
_SMOOTH_SHARE = 0.12  # Of each group's blocks.
_TYPICAL_GROUP = 0.4  # A quantile of the groups' levels. It lies below the median, as some groups hold only texture.
# Whatever correlates noise lowers the finest band first. If the next band is at most this many times as strong, the
# noise is white, and any further power in the coarser bands belongs to the scene.
_WHITE_RATIO = 1.15
# From one band to the next coarser one, the level of a smooth scene rises by about this factor. That of noise levels
# off, and rises only by the second factor between the two coarsest bands.
_SCENE_RISE, _NOISE_RISE = 3.3, 1.3


def estimate_noise(image: Tensor) -> NoiseModel:
    """Return the noise model of a (channels, depth, height, width) image, measured within its planes.

    Three channels are taken for RGB. Blocks with missing pixels (NaN) and flat blocks, which are clipped or synthetic,
    are left out. In an image that is textured all over, the levels are upper bounds.
    """
    blocks = _blocks(image)
    if len(blocks) < _FEWEST_BLOCKS:
        white = Spectrum.white(estimate_sigma(image))
        return NoiseModel(white, white if len(image) == 3 else None)
    means = blocks.mean((1, 2, 3))
    powers = _band_powers(blocks)
    groups = np.array_split(means.argsort(), np.clip(len(blocks) // _BLOCKS_PER_GROUP, 1, _MOST_GROUPS))
    smoothest = [group[_smoothest(powers[group])] for group in groups]
    # Each half of the coefficients is measured in the blocks that the other half chose.
    halves = [powers[chosen[:, ::-1], ..., [0, 1]] for chosen in smoothest]
    levels = np.sqrt([half.mean((0, 1)) for half in halves])  # (groups, components, bands)
    typical = np.quantile(levels, _TYPICAL_GROUP, axis=0)
    # Texture can only raise a band, so the band that rises least tells best how the noise follows the brightness.
    gains = (levels[:, 0] / typical[0].clip(np.finfo(np.float32).tiny))[:, :-1].min(1)
    luma, *chroma = map(_spectrum, typical * _noise_share(typical[0]))
    brightness = tuple(float(means[chosen].mean()) for chosen in smoothest)
    return NoiseModel(luma, chroma[0] if chroma else None, brightness, tuple(gains.tolist()), _spectrum(typical[0]))


def _blocks(image: Tensor) -> np.ndarray:
    """Return usable blocks from all over the image, with shape (blocks, 1 or 3 colours, side, side)."""
    planes = image.transpose(0, 1) if len(image) == 3 else image.flatten(0, 1)[:, None]
    if min(planes.shape[2:]) < _SIDE:
        return np.empty((0, 1, _SIDE, _SIDE))
    planes = planes[:: math.ceil(len(planes) * _FEWEST_BLOCKS / _MOST_BLOCKS)]
    # An odd step keeps the blocks from lining up with JPEG's blocks or with a colour mosaic.
    step = max(round(math.sqrt(planes[:, 0].numel() / _MOST_BLOCKS)), _SIDE // 2) | 1
    windows = planes.unfold(2, _SIDE, step).unfold(3, _SIDE, step).permute(0, 2, 3, 1, 4, 5).flatten(0, 2)
    blocks = windows.cpu().to(torch.float64).numpy()
    is_repeated = (blocks[..., 1:, 1:] == blocks[..., :-1, :-1]).all(1)
    is_clipped = (blocks == blocks.max(initial=-math.inf, where=np.isfinite(blocks))).all(1)
    is_usable = np.isfinite(blocks).all((1, 2, 3)) & (is_repeated.mean((1, 2)) < 0.9) & (is_clipped.mean((1, 2)) < 0.1)
    return blocks[is_usable]


def _band_powers(blocks: np.ndarray) -> np.ndarray:
    """Return mean squared cosine coefficients, with shape (blocks, luma and perhaps chroma, bands, two halves)."""
    order = np.arange(_SIDE)
    cosines = np.cos(np.pi * np.outer(order, order + 0.5) / _SIDE)
    cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
    coefficients = (cosines @ blocks @ cosines.T).reshape(*blocks.shape[:2], -1)
    if blocks.shape[1] == 3:
        squares = (np.array(OPPONENT_COLOURS) @ coefficients) ** 2
        squares = np.stack([squares[:, 0], squares[:, 1:].mean(1)], 1)
    else:
        squares = coefficients**2
    frequency = np.hypot(*np.ix_(order, order)).ravel() / (2 * _SIDE)
    band, half = np.digitize(frequency, BAND_EDGES) - 1, np.add.outer(order, order).ravel() % 2
    members = (band[:, None, None] == np.arange(len(BAND_EDGES) - 1)[:, None]) & (half[:, None, None] == np.arange(2))
    return np.tensordot(squares, members / members.sum(0), 1)


def _smoothest(powers: np.ndarray) -> np.ndarray:
    """Return the indices of the smoothest blocks, in one column for each half of the coefficients."""
    roughness = powers[:, 0].mean(1) + powers[:, 0, -1]  # The coarsest band counts most, as it shows texture best.
    return roughness.argsort(0)[: math.ceil(_SMOOTH_SHARE * len(powers))]


def _noise_share(levels: np.ndarray) -> np.ndarray:
    """Return how much of each band's level is noise, since even the smoothest blocks hold some of the scene.

    The two coarsest bands give two equations for the scene's power and the noise's, which rise at different rates.
    """
    power, rises = levels**2, _SCENE_RISE ** (2 * np.arange(1 - len(levels), 1))
    scene = max(power[-1] - _NOISE_RISE**2 * power[-2], 0) / (1 - (_NOISE_RISE / _SCENE_RISE) ** 2)
    noise = np.concatenate([power[:1], power[1:] - scene * rises[1:]])
    return np.sqrt(np.maximum.accumulate(noise) / power.clip(np.finfo(np.float64).tiny)).clip(max=1)


def _spectrum(levels: np.ndarray) -> Spectrum:
    if levels[1] <= _WHITE_RATIO * levels[0]:
        return Spectrum.white(float(levels[0]))
    return Spectrum(tuple(np.maximum.accumulate(levels).tolist()))
