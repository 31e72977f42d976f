"""Provides the benchmarks' test images. They are read from a data folder if one is given, or else generated."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage, signal

from restoration.arrays.layout import as_float
from restoration.evaluate.samples import load_sample
from restoration.formats.psfs import read_psf
from restoration.formats.reading import read_picture
from restoration.psf.given import make_psf


@dataclass
class Case:
    """Holds a test problem: the ground truth, the degraded image, its PSF, and the model to solve it with."""

    name: str
    truth: np.ndarray
    observed: np.ndarray
    psf: np.ndarray
    lam: float = 0.0
    loss: str = "l2"
    boundary: str = "unknown"


def read(path: Path) -> np.ndarray:
    """Return an image file's pixels in floating point."""
    return as_float(read_picture(path).pixels).numpy()


def pairs(data: Path | None, *folders: str) -> Iterator[tuple[Path, np.ndarray]]:
    """Yield the path and the truth of each blurred photo in these subfolders of the data folder, if there is one.

    The truth of NAME-blurred.png is NAME-sharp.png. Shots that are named SCENE-… may share one SCENE-sharp.jpg instead.
    """
    if data is None:
        return
    for folder in folders:
        for path in sorted((data / folder).glob("*-blurred.png")):
            own = path.with_name(path.name.replace("blurred", "sharp"))
            of_scene = path.with_name(f"{path.name.split('-')[0]}-sharp.jpg")
            yield path, read(own if own.exists() else of_scene)


def sample(name: str, colour: bool = False) -> np.ndarray:
    """Return a sample image in floating point. It is converted to grey unless `colour` is set."""
    image = as_float(load_sample(name).pixels).numpy()
    return image.mean(2) if image.ndim == 3 and not colour else image


def kernel(spec: str) -> np.ndarray:
    """Return the 2-D blur kernel for a PSF specification such as "disk:4"."""
    return make_psf(spec).weights[0]


def eight_bits(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image.clip(0, 1)).astype(np.uint8)


def cropped_case(name: str, scene: np.ndarray, psf: np.ndarray, sigma: float, seed: int = 0) -> Case:
    """Return a case in which the scene is blurred by the PSF and has Gaussian noise of standard deviation `sigma`.

    Only the valid part of the convolution is kept, so the frame's edge receives light from beyond it, as in a camera.
    The PSF's sizes must be odd.
    """
    blurred = signal.fftconvolve(
        scene, psf.reshape(psf.shape + (1,) * (scene.ndim - psf.ndim)), "valid", range(psf.ndim)
    )
    truth = scene[
        tuple(slice(size // 2, size // 2 + kept) for size, kept in zip(psf.shape, blurred.shape, strict=False))
    ]
    noise = sigma * np.random.default_rng(seed).standard_normal(blurred.shape)
    return Case(name, truth, (blurred + noise).astype(np.float32), psf)


def paper_cases(data: Path | None) -> list[Case]:
    """Return the paper's two cases: Barbara with Gaussian noise, and a fingerprint with salt-and-pepper noise."""
    rng, cases = np.random.default_rng(0), []
    for name, spec, lam, loss in (("barbara", "uniform:9", 4e-3, "l2"), ("fingerprint", "gaussian:5,7", 0.08, "l1")):
        if data:
            truth, observed = (read(data / "paper" / f"{name}-{part}") for part in ("sharp.png", "observed.tif"))
        else:
            name = name.replace("fingerprint", "ridges")
            truth = sample(name)
            observed, draw = ndimage.convolve(truth, kernel(spec), mode="wrap"), rng.random(truth.shape)
            noisy = observed + 10**-1.5 * rng.standard_normal(truth.shape)
            observed = (noisy if loss == "l2" else np.where(draw < 0.4, draw < 0.2, observed)).astype(np.float32)
        cases.append(Case(name, truth, observed, kernel(spec), lam, loss, "periodic"))
    return cases


def shake_kernel(rng: np.random.Generator, size: int = 21) -> np.ndarray:
    """Return a size×size camera-shake kernel that follows a random path and sums to 1."""
    heading = np.cumsum(0.25 * rng.standard_normal(400))
    path = np.cumsum([np.sin(heading), np.cos(heading)], axis=1)
    path -= path.mean(1, keepdims=True)
    down, across = path * (size / 2 - 2) / np.abs(path).max()
    weights = ndimage.gaussian_filter(np.histogram2d(down, across, size, [[-size / 2, size / 2]] * 2)[0], 0.5)
    return weights / weights.sum()


def shake_cases(data: Path | None) -> Iterator[Case]:
    """Yield images that are blurred by camera shake, with their true kernels."""
    if data:
        for path in sorted((data / "shake").glob("*-psf.txt")):
            name = path.name.removesuffix("-psf.txt")
            truth, observed = (read(path.with_name(f"{name}-{part}.png")) for part in ("sharp", "blurred"))
            yield Case(name, truth, observed, read_psf(path).pixels)
        return
    rng = np.random.default_rng(7)
    for name, sigma in (("camera", 0.01), ("astronaut", 0.01), ("coffee", 0.03), ("barbara", 0.003)):
        case = cropped_case(name, sample(name)[60:336, 120:396], shake_kernel(rng), sigma)
        case.observed = as_float(eight_bits(case.observed)).numpy()
        yield case


def stack_case(data: Path | None) -> Case:
    """Return a blurred 3-D stack: the hollow bars from the data folder, or else synthetic spherical shells."""
    if data:
        truth, observed, psf = (read(data / "microscope" / f"bars-{part}.tif") for part in ("sharp", "blurred", "psf"))
        return Case("hollow bars", truth, observed, psf)
    rng, scene = np.random.default_rng(0), np.zeros((44, 104, 104))
    grid = np.indices(scene.shape)
    for centre in rng.uniform(10, np.array(scene.shape) - 10, (14, 3)):
        scene += 1000 * (np.abs(np.linalg.norm(grid - centre[:, None, None, None], axis=0) - 8) < 1)
    point = np.zeros((13, 9, 9))
    point[6, 4, 4] = 1
    psf = ndimage.gaussian_filter(point, (2.5, 1.5, 1.5), mode="constant")
    return cropped_case("synthetic shells", scene, psf / psf.sum(), 5)


def colour_images(data: Path | None) -> list[np.ndarray]:
    if data:
        return [read(path) for path in sorted((data / "colour").glob("*.png"))]
    return [sample(name, colour=True)[20:276, 120:376] for name in ("astronaut", "coffee", "chelsea")]
