"""What the examples share: a simulated hand-held photo, and a row of pictures saved as one file."""

import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage


def shake(seed, side=21):
    """Return the PSF of a camera that wanders smoothly, within a square of this side."""
    steps = ndimage.gaussian_filter1d(np.random.default_rng(seed).standard_normal((2, 600)), 60)
    path = steps.cumsum(1)
    path -= path.mean(1, keepdims=True)
    psf = np.histogram2d(*(path / np.abs(path).max()), side, [(-1.2, 1.2)] * 2)[0]
    psf = ndimage.gaussian_filter(psf, 0.5)
    return psf / psf.sum()


def photograph(scene, psf, noise, seed=0):
    """Return an 8-bit colour scene as a camera with this PSF records it. `noise` is a share of the full range."""
    blurred = ndimage.convolve(scene / 255, psf[..., None])
    noisy = np.random.default_rng(seed).normal(blurred, noise)
    return np.rint(255 * noisy.clip(0, 1)).astype(np.uint8)


def save_row(file, pictures):
    """Save pictures of one shape side by side, each under its key. They have 8 bits, or values from 0 to 1."""
    height, width = next(iter(pictures.values())).shape[:2]
    across = min(12 / len(pictures), 5)
    figure = Figure((across * len(pictures), across * height / width + 0.35), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(1, len(pictures)), pictures.items(), strict=True):
        values = np.asarray(picture)
        axes.imshow(values / 255 if values.dtype == np.uint8 else values.clip(0, 1), "gray", vmin=0, vmax=1)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(file, dpi=100, pil_kwargs={"quality": 88})
