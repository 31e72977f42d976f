"""Random blurs and noise, of the kinds that cameras make."""

import io
import math

import numpy as np
from PIL import Image
from scipy import ndimage

from restoration.learned.training.scenes import log_uniform

SIDE = 63  # Of every PSF here.
_OFFSETS = np.arange(SIDE) - SIDE // 2
_RADII = np.hypot(*np.ix_(_OFFSETS, _OFFSETS))
_PATH_POINTS = 400


def _normalised(weights: np.ndarray) -> np.ndarray:
    return (weights / weights.sum()).astype(np.float32)


def shake(rng: np.random.Generator, extent: float, side: int = SIDE) -> np.ndarray:
    """The path of a hand whose velocity drifts; one in six is straight."""
    velocity = rng.standard_normal((_PATH_POINTS, 2)).cumsum(0) * (rng.random() > 1 / 6)
    velocity += rng.standard_normal(2) * rng.uniform(1, 15) - velocity.mean(0) * rng.random()
    path = velocity.cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    path = (path + side // 2).clip(0, side - 1.001)
    (top, left), (down, right) = path.T.astype(int), path.T % 1
    weights = np.zeros((side, side))
    for row, row_share in ((top, 1 - down), (top + 1, down)):
        for column, column_share in ((left, 1 - right), (left + 1, right)):
            np.add.at(weights, (row, column), row_share * column_share)
    return _normalised(ndimage.gaussian_filter(weights, rng.uniform(0.1, 0.8)))


def gaussian(sigma: float) -> np.ndarray:
    return _normalised(np.exp(-0.5 * (_RADII / sigma) ** 2))


def disk(radius: float) -> np.ndarray:
    return _normalised(np.clip(radius + 0.5 - _RADII, 0, 1))


def rms_radius(psf: np.ndarray) -> float:
    return math.sqrt((psf * _RADII**2).sum())


def misjudged(rng: np.random.Generator, psf: np.ndarray) -> np.ndarray:
    """A PSF as an estimate would have it: uneven, a little soft, and without its faint parts."""
    error = rng.uniform(0.1, 1)
    uneven = 1 + error * ndimage.gaussian_filter(rng.standard_normal(psf.shape), 1).clip(-0.8, 0.8)
    wrong = ndimage.gaussian_filter(psf * uneven, error * rng.uniform(0, 0.6))
    return _normalised(np.where(wrong > error * 0.08 * wrong.max(), wrong, 0))


def add_noise(rng: np.random.Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    """To (channels, height, width). Some of it is shared by neighbours or by colours, and some follows the light."""
    noise = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.25:
        noise = ndimage.gaussian_filter(noise, (rng.uniform(0, 1), *[rng.uniform(0.3, 0.75)] * 2))
        noise /= noise.std()
    if rng.random() < 0.2:
        spread = (image.clip(0) + 0.05) ** rng.uniform(-0.3, 0.5)
        noise *= spread / spread.mean()
    return image + sigma * noise


def compress(rng: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """(channels, height, width), through a JPEG file."""
    pixels, file = np.rint(255 * image.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0), io.BytesIO()
    quality = 100 - round(log_uniform(rng, 3, 35))
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=quality, subsampling=int(rng.choice([0, 2, 2])))
    return np.atleast_3d(np.asarray(Image.open(file))).transpose(2, 0, 1) / np.float32(255)
