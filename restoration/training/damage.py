"""Synthetic degradations for training: random blurs, and simple noise. camera.py simulates a whole camera."""

import numpy as np
from PIL import Image
from scipy import ndimage

from restoration.psf import shapes
from restoration.training import camera
from restoration.training.scenes import log_uniform

SIDE = 63  # Of every PSF here.
_OFFSETS = np.arange(SIDE) - SIDE // 2
_RADII = np.hypot(*np.ix_(_OFFSETS, _OFFSETS))
_PATH_POINTS = 400


def _normalised(weights: np.ndarray) -> np.ndarray:
    return (weights / weights.sum()).astype(np.float32)


def shake(rng: np.random.Generator, extent: float, side: int = SIDE) -> np.ndarray:
    """Return the PSF of a hand whose velocity drifts, about `extent` pixels across. One in six is straight."""
    velocity = rng.standard_normal((_PATH_POINTS, 2)).cumsum(0) * (rng.random() > 1 / 6)
    velocity += rng.standard_normal(2) * rng.uniform(1, 15) - velocity.mean(0) * rng.random()
    path = velocity.cumsum(0)
    path = (path - path.mean(0)) * extent / np.ptp(path, axis=0).max()
    return _normalised(ndimage.gaussian_filter(traced(path, side), rng.uniform(0.1, 0.8)))


def traced(path: np.ndarray, side: int) -> np.ndarray:
    return _normalised(shapes.traced(path, side))


def stroke(rng: np.random.Generator, count: int = 128) -> np.ndarray:
    """Return a nearly straight path from about −½ to ½ along its first axis, as most motion is in one exposure."""
    time, waywardness = np.linspace(-1, 1, count), rng.choice([0, 0.03, 0.06, 0.15])
    bends = np.stack([time**2 - 1 / 3, time**3 - 0.6 * time], 1) @ rng.normal(0, waywardness, (2, 2))
    return bends + np.outer(time, (0.5, 0))


def turned(path: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Return the stroke scaled and rotated onto the (down, right) vector `motion`."""
    return path @ np.array([motion, [-motion[1], motion[0]]])


def lens(rng: np.random.Generator, radius: float, side: int) -> np.ndarray:
    """Return a defocus kernel whose light is spread as widely as that of a disk of this radius.

    One in four is an ideal disk. The others have the aperture's blades, a rim that spherical aberration brightens or
    dims, the cut that the barrel makes off the axis, astigmatism, and the softness of diffraction.
    """
    offsets = np.arange(side) - side // 2
    if rng.random() < 0.25:
        return _normalised(np.clip(radius + 0.5 - np.hypot(offsets[:, None], offsets), 0, 1))
    blades, roundness, turn = rng.integers(5, 10), rng.choice([0, 1, rng.random()]), rng.uniform(0, 7)
    rim, cut = rng.choice([rng.uniform(-0.8, 0), rng.uniform(0, 1.5)]), rng.choice([0, rng.uniform(0, 0.7)])
    axis, stretch = np.exp(1j * rng.uniform(0, 7)), np.exp(rng.normal(0, 0.05))

    def aperture(places: np.ndarray, pixel: float) -> np.ndarray:
        """Return the light at complex places in units of the radius, with edges that are one pixel wide."""
        places = (places * axis).real * stretch + 1j * (places * axis).imag / stretch
        from_blade = (np.angle(places) + turn) % (2 * np.pi / blades) - np.pi / blades
        distance = np.abs(places) * (roundness + (1 - roundness) * np.cos(from_blade))
        inside = np.minimum(1 - distance, 1.15 - np.abs(places - cut))
        return (inside / pixel + 0.5).clip(0, 1) * (1 + rim * np.minimum(distance, 1) ** 3)

    unit = (_OFFSETS[:, None] + 1j * _OFFSETS) / 24
    light = aperture(unit, 1 / 24)
    centre = np.average(unit, weights=light)
    scale = radius / np.sqrt(2 * np.average(np.abs(unit - centre) ** 2, weights=light))
    psf = aperture((offsets[:, None] + 1j * offsets) / scale + centre, 1 / scale)
    return _normalised(ndimage.gaussian_filter(psf, rng.uniform(0.2, 0.6 + 0.05 * radius), truncate=3))


def gaussian(sigma: float) -> np.ndarray:
    return _normalised(np.exp(-0.5 * (_RADII / sigma) ** 2))


def disk(radius: float) -> np.ndarray:
    return _normalised(np.clip(radius + 0.5 - _RADII, 0, 1))


def misjudged(rng: np.random.Generator, psf: np.ndarray) -> np.ndarray:
    """Return the PSF with an estimate's errors: stretched, turned, uneven, soft, and without its faint parts."""
    error, centre = rng.uniform(0.1, 1), np.full(2, len(psf) // 2)
    warp = np.eye(2) + error * rng.normal(0, 0.04, (2, 2))
    warped = ndimage.affine_transform(psf, warp, centre - warp @ centre, order=1)
    uneven = 1 + error * ndimage.gaussian_filter(rng.standard_normal(psf.shape), 1).clip(-0.8, 0.8)
    wrong = ndimage.gaussian_filter(warped * uneven, error * rng.uniform(0, 0.5))
    return _normalised(np.where(wrong > error * 0.08 * wrong.max(), wrong, 0))


def enlarged(rng: np.random.Generator, image: np.ndarray, zoom: float) -> np.ndarray:
    """Return a (channels, side, side) image after it was shrunk by `zoom`, compressed, and enlarged again."""

    def resized(planes: np.ndarray, side: int, methods: list[Image.Resampling]) -> np.ndarray:
        method = methods[rng.integers(len(methods))]
        return np.stack(
            [np.asarray(Image.fromarray(one.astype(np.float32)).resize((side, side), method)) for one in planes]
        )

    side, smooth = image.shape[-1], [Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS]
    small = resized(image, round(side / zoom), [Image.Resampling.BOX, *smooth])
    small = camera.stored(rng, small, camera.random_quality(rng, heavy_share=0.25))
    return camera.stored(rng, resized(small, side, smooth), camera.random_quality(rng, heavy_share=0.03))


def add_noise(rng: np.random.Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    """Return a (channels, height, width) image with Gaussian noise, which may be correlated or follow the signal."""
    noise = rng.standard_normal(image.shape, np.float32)
    if rng.random() < 0.25:
        noise = ndimage.gaussian_filter(noise, (rng.uniform(0, 1), *[rng.uniform(0.3, 0.75)] * 2))
        noise /= noise.std()
    if rng.random() < 0.2:
        spread = (image.clip(0) + 0.05) ** rng.uniform(-0.3, 0.5)
        noise *= spread / spread.mean()
    return image + sigma * noise


def developed(rng: np.random.Generator, image: np.ndarray, sigma: float) -> np.ndarray:
    """Return a (channels, height, width) image with noise, perhaps smoothed or sharpened, in 8 bits or as JPEG."""
    image = add_noise(rng, image, sigma)
    if rng.random() < 0.2:
        image += rng.uniform(-0.5, 0.9) * (image - ndimage.gaussian_filter(image, (0, *[rng.uniform(0.7, 1.6)] * 2)))
    return compress(rng, image) if rng.random() < 0.45 else np.rint(255 * image.clip(0, 1)) / np.float32(255)


def compress(rng: np.random.Generator, image: np.ndarray) -> np.ndarray:
    """Return a (channels, height, width) image after JPEG compression at a quality from 65 to 97."""
    quality = 100 - round(log_uniform(rng, 3, 35))
    return camera.through_jpeg(image, quality, subsampling=int(rng.choice([0, 2, 2])))
