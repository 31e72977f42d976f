"""A simulated camera pipeline, from the light of a scene to a stored photo, with randomly drawn settings.

The stages are those of a real camera: photon and read noise on a Bayer mosaic, demosaicing, white balance and a colour
matrix, a tone curve, noise reduction, resizing, sharpening and JPEG. Only the noise passes through the mosaic and the
noise reduction, so the noise-free photo keeps the scene's own detail and can serve as the truth.

Images are float32 arrays of shape (3, height, width). Encoded values lie in [0, 1].
"""

import io
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import ndimage

from restoration.noise.model import LUMA_WEIGHTS
from restoration.training.scenes import log_uniform

_LUMA = np.array(LUMA_WEIGHTS, np.float32)
# The weights of bilinear interpolation between pixels that lie two apart.
_TENT = np.array([0.5, 1.0, 0.5], np.float32)


class Photo(NamedTuple):
    """A simulated photo, and what the same camera would have stored without noise or compression."""

    noisy: np.ndarray
    noise_free: np.ndarray


def take_photo(rng: np.random.Generator, scene: np.ndarray, electrons: float) -> Photo:
    """Return a photo of `scene`, which holds encoded values, from a camera with random settings.

    `electrons` is the number that a green pixel collects at white: about 10,000 at base ISO, and 100 at ISO 12,800.
    The photo is not yet rounded or compressed; `stored` does that.
    """
    grain = _reduced(rng, _sensor_grain(rng, scene, electrons), scene)
    if rng.random() < 0.5:
        radius, amount = log_uniform(rng, 0.6, 2.0), rng.uniform(0.1, 1.3)
        grain = _sharpened(grain, radius, amount)
        # The scenes come from developed photos, which have been sharpened once already.
        scene = _sharpened(scene, radius, amount * rng.uniform(0, 0.6))
    return Photo((scene + grain).clip(0, 1), scene.clip(0, 1))


def random_quality(rng: np.random.Generator, heavy_share: float = 0.13) -> int | None:
    """Return a JPEG quality, or None for a file without loss. That share of the files has a quality of 75 or less."""
    draw = rng.random()
    if draw < 0.35:
        return None
    return 101 - round(log_uniform(rng, 2, 25)) if draw < 1 - heavy_share else int(rng.integers(15, 76))


def stored(rng: np.random.Generator, image: np.ndarray, quality: int | None) -> np.ndarray:
    """Return the image rounded to 8 bits and, if `quality` is given, passed through a JPEG file of that quality."""
    if quality is None:
        return np.rint(255 * image.clip(0, 1)).astype(np.float32) / np.float32(255)
    return through_jpeg(image, quality, subsampling=int(rng.choice([0, 1, 2, 2])))


def through_jpeg(image: np.ndarray, quality: int, subsampling: int) -> np.ndarray:
    """Return the image after JPEG compression. `subsampling` is 0 for 4:4:4, 1 for 4:2:2 and 2 for 4:2:0."""
    pixels, file = np.rint(255 * image.clip(0, 1)).astype(np.uint8).transpose(1, 2, 0), io.BytesIO()
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return np.atleast_3d(np.asarray(Image.open(file))).transpose(2, 0, 1) / np.float32(255)


def _sensor_grain(rng: np.random.Generator, scene: np.ndarray, electrons: float) -> np.ndarray:
    """Return the change that the sensor's noise makes to the encoded values."""
    gamma, toe = np.float32(rng.uniform(1.6, 2.5)), np.float32(log_uniform(rng, 0.002, 0.05))
    # A power law with an offset, as sRGB is. A larger offset darkens the shadows, as a contrasty tone curve does.
    black, white = toe ** (1 / gamma), (1 + toe) ** (1 / gamma)
    light = (scene * (white - black) + black) ** gamma - toe
    to_display = _colour_matrix(rng)
    signal = _mixed(np.linalg.inv(to_display), light).clip(0)
    deviation = np.sqrt(signal * electrons + log_uniform(rng, 0.7, 5) ** 2) / np.float32(electrons)
    noisy_light = light + _mixed(to_display, deviation * _unit_noise(rng, scene.shape[1]))
    grain = ((noisy_light + toe).clip(toe / 4) ** (1 / gamma) - black) / (white - black) - scene
    if rng.random() < 0.5:  # A shoulder in the tone curve flattens the highlights, and their noise.
        grain *= 1 - np.float32(rng.uniform(0.2, 0.9)) * scene**3
    return grain


def _colour_matrix(rng: np.random.Generator) -> np.ndarray:
    """Return the matrix from the sensor's colours to the display's: white balance, then a rise in saturation."""
    warmth, saturation = rng.uniform(-0.4, 0.4), rng.uniform(1.0, 1.9)
    gains = np.array([1.8 * np.exp(warmth), 1, 1.7 * np.exp(-warmth)])
    return ((saturation * np.eye(3) + (1 - saturation) * _LUMA) * gains).astype(np.float32)


def _mixed(matrix: np.ndarray, image: np.ndarray) -> np.ndarray:
    return (matrix @ image.reshape(3, -1)).reshape(image.shape)


def _unit_noise(rng: np.random.Generator, side: int) -> np.ndarray:
    """Return the demosaiced noise of a sensor whose pixels have unit variance, resized as the photo may have been."""
    zoom = log_uniform(rng, 0.6, 2.6) if rng.random() < 0.3 else 1.0
    sensor_side = 2 * round(side / zoom / 2)
    mosaic = rng.standard_normal((sensor_side, sensor_side), np.float32)
    if rng.random() < 0.1:  # Each row has an amplifier offset of its own.
        mosaic += rng.uniform(0.03, 0.2) * rng.standard_normal((sensor_side, 1), np.float32)
    if rng.random() < 0.15:  # Read noise has heavier tails than a Gaussian.
        mosaic *= np.exp(rng.uniform(0.1, 0.4) * rng.standard_normal(mosaic.shape, np.float32))
    noise = _demosaiced(rng, mosaic)
    if sensor_side == side:
        return noise
    method = Image.Resampling(int(rng.choice([Image.Resampling.BILINEAR, Image.Resampling.LANCZOS])))
    return np.stack([np.asarray(Image.fromarray(plane).resize((side, side), method)) for plane in noise])


def _demosaiced(rng: np.random.Generator, mosaic: np.ndarray) -> np.ndarray:
    """Return the three colours of an RGGB mosaic: bilinear, gradient-corrected, or directional (Hamilton and Adams)."""
    parity = np.add.outer(np.arange(len(mosaic)) % 2, np.arange(len(mosaic)) % 2)
    uses_other_colours = rng.random() < 0.75
    correction = rng.uniform(0.1, 0.25) * uses_other_colours
    taps = [-correction, 0.5, 2 * correction, 0.5, -correction]
    down, across = (ndimage.correlate1d(mosaic, taps, axis, mode="wrap") for axis in (0, 1))
    green = (down + across) / 2
    if uses_other_colours and rng.random() < 0.6:  # Following the flatter direction turns noise into short streaks.
        changes = [np.abs(np.roll(mosaic, 1, axis) - np.roll(mosaic, -1, axis)) for axis in (0, 1)]
        green = np.where(changes[0] < changes[1], down, across)
    green = np.where(parity == 1, mosaic, green)
    base = green * uses_other_colours
    others = np.stack([(mosaic - base) * (parity == site) for site in (0, 2)])
    for axis in (1, 2):
        others = ndimage.correlate1d(others, _TENT, axis, mode="wrap")
    return np.stack([base + others[0], green, base + others[1]])


def _reduced(rng: np.random.Generator, grain: np.ndarray, scene: np.ndarray) -> np.ndarray:
    """Return what in-camera noise reduction leaves of the grain. It smooths chroma much more than luma."""
    luma = np.tensordot(_LUMA, grain, 1)
    chroma = grain - luma
    if rng.random() < 0.85:
        radius = log_uniform(rng, 0.6, 4.0)
        smooth = ndimage.gaussian_filter(chroma, (0, radius, radius), truncate=2.5)
        chroma = smooth + np.float32(rng.choice([0, 0, 0.3]) * rng.random()) * (chroma - smooth)
        chroma *= np.float32(rng.uniform(0.35, 1.1))
    if rng.random() < 0.6:
        smooth = ndimage.gaussian_filter(luma, log_uniform(rng, 0.5, 1.8), truncate=3)
        fine, kept = luma - smooth, np.float32(rng.uniform(0, 0.7))
        if rng.random() < 0.3:  # Coring removes the small fluctuations, and leaves specks.
            fine -= fine.clip(-(limit := rng.uniform(0.3, 1.2) * fine.std()), limit)
            kept = np.float32(rng.uniform(0.4, 1))
        if rng.random() < 0.4:  # An edge-preserving filter leaves the noise along edges.
            edges = ndimage.uniform_filter(np.hypot(*np.gradient(scene[1])), 3)
            kept += (1 - kept) * edges / (edges + np.float32(log_uniform(rng, 0.01, 0.06)))
        luma = smooth + kept * fine
    return luma + chroma


def _sharpened(image: np.ndarray, radius: float, amount: float) -> np.ndarray:
    """Return the image after an unsharp mask on its luma."""
    luma = np.tensordot(_LUMA, image, 1)
    return image + np.float32(amount) * (luma - ndimage.gaussian_filter(luma, radius, truncate=3))
