"""Grey windows of a scene, which are quick to blur. The reader's and the spotter's lessons share them."""

import numpy as np
from scipy import fft, ndimage

from restoration.training.scenes import Scenes, log_uniform

SCENE, PSF_SIDE = 240, 81
SHIFT = (PSF_SIDE // 2,) * 2  # Blurring moves the centre by this much.
_LUMA = np.array([0.299, 0.587, 0.114], np.float32) / 255
_PLACES = np.arange(SCENE, dtype=np.float32) - SCENE / 2


def across(rng: np.random.Generator) -> np.ndarray:
    """The signed distance from a line through the centre."""
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.7 else np.pi / 2 * rng.integers(4)
    return np.float32(np.sin(angle)) * _PLACES[:, None] + np.float32(np.cos(angle)) * _PLACES


def light(rng: np.random.Generator, scenes: Scenes, power: float) -> np.ndarray:
    """Of a scene whose stored values are raised to that power."""
    scene = (scenes.view(rng, SCENE) @ _LUMA) ** np.float32(log_uniform(rng, 0.7, 1.6)) * rng.uniform(0.5, 1.25)
    if rng.random() < 0.5:  # No lens is perfect, and that much is not to be undone.
        scene = ndimage.gaussian_filter(scene, rng.uniform(0.3, 0.7))
    scene = scene.astype(np.float32) ** power
    if power > 1 and rng.random() < 0.2:
        scene *= rng.uniform(0.1, 1)
        for (row, column), size in zip(rng.integers(0, SCENE, (9, 2)), rng.integers(0, 6, 9), strict=True):
            scene[row : row + size, column : column + size] = log_uniform(rng, 2, 60)
    return scene


def blurred(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """It wraps round, so only the last rows and columns are true."""
    return fft.irfft2(fft.rfft2(scene) * fft.rfft2(psf, scene.shape[-2:]))
