"""Grey patches of a scene, which are quick to blur. The blur classifier and the segmentation network train on them."""

import functools

import numpy as np
from scipy import fft, ndimage

from restoration.noise.model import LUMA_WEIGHTS
from restoration.training import camera, damage
from restoration.training.graphics import graphic
from restoration.training.scenes import Scenes, crop, log_uniform

SCENE, PSF_SIDE = 240, 81
SHIFT = (PSF_SIDE // 2,) * 2  # Blurring moves the centre by this much.
_LUMA = np.array(LUMA_WEIGHTS, np.float32) / 255
_GRAINS = _GRAPHICS = 300  # So many of each are kept, since making one costs more than learning from it.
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


@functools.cache
def _unit_grain(number: int) -> np.ndarray:
    """Return the luma of the grain that one simulated camera leaves on a grey wall, with a standard deviation of 1."""
    photo = camera.take_photo(np.random.default_rng(number), np.full((3, SCENE, SCENE), 0.4, np.float32), 1000)
    grain = np.tensordot(_LUMA, photo.noisy - photo.noise_free, 1)
    return grain / grain.std()


def photographed(rng: np.random.Generator, encoded: np.ndarray) -> np.ndarray:
    """Return a square grey picture as a file holds it. Half have a camera's grain, and half nearly white noise."""
    if rng.random() < 0.5:
        encoded = encoded + log_uniform(rng, 0.001, 0.035) * _grain_for(rng, encoded)
        return damage.developed(rng, encoded[None], 0.0)[0]
    return damage.developed(rng, encoded[None], log_uniform(rng, 0.0007, 0.05))[0]


def _grain_for(rng: np.random.Generator, encoded: np.ndarray) -> np.ndarray:
    """Return a camera's grain of about unit strength, which depends on the picture's brightness."""
    grain = np.rot90(_unit_grain(int(rng.integers(_GRAINS))), int(rng.integers(4)))
    top, left = rng.integers(SCENE - len(encoded) + 1, size=2)
    strength = (2 * encoded.clip(0) + np.float32(0.2)) ** np.float32(rng.uniform(-0.6, 0.6))
    return strength * grain[top : top + len(encoded), left : left + len(encoded)]


@functools.cache
def _grey_graphic(number: int) -> np.ndarray:
    return graphic(np.random.default_rng(number), SCENE) @ _LUMA


def graphic_patch(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return a (side, side) piece of a computer graphic, which has no blur and no noise but may be compressed."""
    patch = crop(np.rot90(_grey_graphic(int(rng.integers(_GRAPHICS))), int(rng.choice([0, 0, 1]))), side, rng)
    return damage.compress(rng, patch[None])[0] if rng.random() < 0.3 else patch


def enlarged_patch(rng: np.random.Generator, scenes: Scenes, side: int) -> tuple[np.ndarray, float]:
    """Return a (side, side) piece of an enlarged picture, and the σ in pixels of the Gaussian that it resembles."""
    zoom = log_uniform(rng, 2.5, 8)
    return crop(damage.enlarged(rng, linear_patch(rng, scenes, 1.0).clip(0, 1)[None], zoom)[0], side, rng), 0.48 * zoom
