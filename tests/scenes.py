"""Photos and stacks with known truths, blurred by SciPy."""

import functools

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal
from skimage import data
from skimage.registration import phase_cross_correlation

ELBOW = np.zeros((15, 15))
ELBOW[9, 5:13] = ELBOW[1:9, 5] = 1 / 16


def to_light(stored):
    return np.where(stored < 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)


def to_stored(light):
    return np.where(light < 0.0031308, 12.92 * light, 1.055 * light.clip(0) ** (1 / 2.4) - 0.055)


def photo(side=160, colour=False):
    return (data.astronaut()[20:, 130:] if colour else data.camera()[60:, 140:])[:side, :side] / 255


def shot(scene, psf, sigma=0.005, in_light=False):
    """Return a blurred, noisy 8-bit photo. With `in_light`, the scene is in linear values."""
    blurred = ndimage.convolve(scene, psf.reshape(psf.shape + (1,) * (scene.ndim - 2)), mode="reflect")
    noisy = (to_stored(blurred) if in_light else blurred) + np.random.default_rng(0).normal(0, sigma, scene.shape)
    return np.rint(255 * noisy.clip(0, 1)).astype(np.uint8)


def with_lamps(light, level, count=8):
    rows, columns = np.indices(light.shape[:2])
    for row, column in np.random.default_rng(1).integers(20, len(light) - 20, (count, 2)):
        light[np.hypot(rows - row, columns - column) <= 2] = level
    return light


def page():
    sheet, rng = Image.new("L", (420, 300), 210), np.random.default_rng(0)
    for top in range(5, 300, 32):
        words = ["".join(rng.choice(list("etaoinshrdlucmwyg"), size)) for size in rng.integers(2, 9, 12)]
        ImageDraw.Draw(sheet).text((5, top), " ".join(words), 40, ImageFont.load_default(22))
    return np.asarray(sheet) / 255


def stamped(y):
    """Return the photo with a date stamp on it, and the stamp's mask."""
    sheet = Image.new("L", y.shape[1::-1])
    ImageDraw.Draw(sheet).text((10, len(y) - 36), "2011 04 23 09:15", 255, ImageFont.load_default(22))
    cover = np.asarray(sheet) > 127
    return np.where(cover, np.uint8(255), y), cover


def aligned(image, truth):
    """Return the image shifted onto the truth, since a blur is estimated only up to a shift."""
    shift = phase_cross_correlation(truth, image, upsample_factor=10, normalization=None)[0]
    return ndimage.shift(image, shift, mode="nearest")


def likeness(psf, truth):
    """Return the PSFs' normalised correlation, which is 1 if they differ only by a shift."""
    psf, truth = (ndimage.gaussian_filter(np.pad(np.asarray(one, float), 3), 1) for one in (psf, truth))
    return signal.correlate(psf, truth).max() / np.linalg.norm(psf) / np.linalg.norm(truth)


def bell(sigmas, shape):
    axes = np.ix_(*[(np.arange(size) - size // 2) / sigma for size, sigma in zip(shape, sigmas, strict=True)])
    weights = np.exp(-sum(axis**2 for axis in axes) / 2)
    return weights / weights.sum()


BELL = bell((1.5, 1.5, 1.5), (9, 11, 11))


@functools.cache
def beads(peak=1500, shape=(16, 48, 48)):
    """Return a stack of soft spots on a faint background."""
    rng, scene = np.random.default_rng(0), np.zeros(shape)
    scene[tuple(rng.integers(4, np.subtract(shape, 4), (24, 3)).T)] = rng.uniform(0.4, 1, 24)
    scene = ndimage.gaussian_filter(scene, 1)
    return peak * (scene / scene.max() + 0.004)


def counted(scene, psf=BELL):
    if psf.size < 10_000:
        light = ndimage.convolve(scene, psf, mode="reflect")
    else:  # A direct convolution would take half a minute.
        padded = np.pad(scene, [(size // 2,) * 2 for size in psf.shape], "symmetric")
        light = signal.fftconvolve(padded, psf, "valid").clip(0)
    return np.random.default_rng(0).poisson(light).astype(np.float32)


def peak_psnr(image, truth):
    return 10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2))
