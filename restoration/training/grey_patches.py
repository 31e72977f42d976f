"""Grey patches of a scene, which are quick to blur. The blur classifier and the segmentation network train on them."""

import numpy as np
from scipy import fft, ndimage

from restoration.noise.model import LUMA_WEIGHTS
from restoration.training.scenes import Scenes, log_uniform

SCENE, PSF_SIDE = 240, 81
SHIFT = (PSF_SIDE // 2,) * 2  # Blurring moves the centre by this much.
_LUMA = np.array(LUMA_WEIGHTS, np.float32) / 255
_PLACES = np.arange(SCENE, dtype=np.float32) - SCENE / 2


def distance_from_line(rng: np.random.Generator) -> np.ndarray:
    """Return each pixel's signed distance from a random line through the patch's centre."""
    angle = rng.uniform(0, 2 * np.pi) if rng.random() < 0.7 else np.pi / 2 * rng.integers(4)
    return np.float32(np.sin(angle)) * _PLACES[:, None] + np.float32(np.cos(angle)) * _PLACES


def linear_patch(rng: np.random.Generator, scenes: Scenes, power: float) -> np.ndarray:
    """Return a random (SCENE, SCENE) patch in linear values, which are the encoded values raised to `power`."""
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
    """Return the circular convolution of the scene with the PSF. Only its last rows and columns are free of
    wrap-around.
    """
    return fft.irfft2(fft.rfft2(scene) * fft.rfft2(psf, scene.shape[-2:]))
