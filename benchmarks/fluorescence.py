"""Compares `restore` with Richardson–Lucy on simulated fluorescence stacks that include light from outside them."""

import itertools
from typing import Any

import numpy as np
from scipy import ndimage, signal

from benchmarks.cases import Case
from benchmarks.report import show
from restoration import deblur, restore
from restoration.psf.optics import confocal, widefield

SCENES = ("spots", "filaments", "nuclei")
# For each microscope, this gives its optics and its (z, y, x) voxel size in µm.
OPTICS = {
    "widefield": (widefield(1.3, 560, 1.515), (0.25, 0.1, 0.1)),
    "confocal": (confocal(1.2, 520, 1.333), (0.2, 0.07, 0.07)),
}


def optical_psf(name: str, half: tuple[int, ...] = (10, 20, 20)) -> np.ndarray:
    """Return a microscope's PSF, cropped to at most `half` voxels on each side of its centre and scaled to sum to 1."""
    optics, voxel = OPTICS[name]
    weights = optics.weights(voxel)
    kept = tuple(
        slice(max(size // 2 - reach, 0), size // 2 + reach + 1) for size, reach in zip(weights.shape, half, strict=True)
    )
    return weights[kept] / weights[kept].sum()


def _scene(kind: str, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    scene, voxels = np.zeros(shape, np.float32), int(np.prod(shape))
    if kind == "spots":
        scene[tuple(rng.integers(0, shape, (voxels // 4000, 3)).T)] = rng.uniform(0.2, 1, voxels // 4000)
        return ndimage.gaussian_filter(scene, (0.6, 1, 1))
    if kind == "filaments":
        for _ in range(voxels // 30_000):
            heading = rng.standard_normal(3) + 0.04 * rng.standard_normal((600, 3)).cumsum(0)
            path = rng.uniform(0, shape) + (
                heading / np.linalg.norm(heading, axis=1)[:, None] * (0.1, 0.4, 0.4)
            ).cumsum(0)
            np.add.at(scene, tuple((path.astype(int) % shape).T), rng.uniform(0.3, 1))
        return ndimage.gaussian_filter(scene, (0.6, 0.9, 0.9))
    grid = np.ogrid[tuple(slice(size) for size in shape)]
    for centre in rng.uniform(0, shape, (max(voxels // 150_000, 2), 3)):
        radii = rng.uniform(0.7, 1.2, 3) * (8, 20, 20)
        scene[
            sum(((axis - middle) / radius) ** 2 for axis, middle, radius in zip(grid, centre, radii, strict=True)) < 1
        ] = rng.uniform(0.5, 1)
    texture = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), (1, 2.5, 2.5))
    return ndimage.gaussian_filter(scene * np.exp(0.3 * texture / texture.std()), 0.6)


def stack(kind: str, optics: str, photons: float, shape: tuple[int, ...] = (24, 88, 88), seed: int = 0) -> Case:
    """Return a simulated stack in photon counts, with `photons` at the brightest voxel of the blurred stack."""
    rng, psf = np.random.default_rng(seed), optical_psf(optics)
    scene = _scene(kind, tuple(np.add(shape, psf.shape) - 1), rng)
    blurred = signal.fftconvolve(scene, psf.astype(np.float32), "valid").clip(0)
    truth = scene[tuple(slice(size // 2, size // 2 + kept) for size, kept in zip(psf.shape, shape, strict=True))]
    gain = photons / blurred.max()
    return Case(f"{kind}, {optics}, {photons:g}", gain * truth, rng.poisson(gain * blurred).astype(np.float32), psf)


def thin_stack(kind: str, planes: int, photons: float, is_thin_sample: bool, seed: int = 0) -> Case:
    """Return a few widefield planes that hold all of a thin sample, or that are a well-filled slice of a thick one."""
    rng, psf = np.random.default_rng(seed), optical_psf("widefield")
    reach, margin, _ = np.array(psf.shape) // 2
    scene = _scene(kind, (4 * reach, 64 + 2 * margin, 64 + 2 * margin), rng)
    inner = np.s_[margin:-margin, margin:-margin]
    first = int(scene[reach : -reach - planes, *inner].sum((1, 2)).argmax())
    scene = scene[first : first + planes + 2 * reach]
    if is_thin_sample:
        scene[:reach] = scene[-reach:] = 0
    blurred = signal.fftconvolve(scene, psf.astype(np.float32), "valid").clip(0)
    gain, name = photons / blurred.max(), f"{kind}, {'thin sample' if is_thin_sample else 'slice'}"
    return Case(name, gain * scene[reach:-reach, *inner], rng.poisson(gain * blurred).astype(np.float32), psf)


def peak_psnr(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR in dB relative to the ground truth's maximum, which suits photon counts."""
    return float(10 * np.log10(truth.max() ** 2 / np.mean((image - truth) ** 2)))


def _lucy_at_its_best(case: Case, most_iterations: int = 600) -> tuple[float, int]:
    scores: list[float] = []

    def is_past_its_best(result: Any) -> bool:
        scores.append(peak_psnr(result.image, case.truth))
        return scores[-1] < max(scores) - 0.1

    deblur(case.observed, case.psf, solver="richardson-lucy", max_iter=most_iterations, callback=is_past_its_best)
    return max(scores), 1 + int(np.argmax(scores))


def against_lucy() -> None:
    """Print the PSNR of `restore` beside that of Richardson–Lucy stopped at its best iteration."""
    rows: list[list[Any]] = []
    for kind, optics, photons in itertools.product(SCENES, OPTICS, (50, 300, 3000)):
        case = stack(kind, optics, photons)
        result, (lucy, count) = restore(case.observed, case.psf, spacing=OPTICS[optics][1]), _lucy_at_its_best(case)
        ours, flux = peak_psnr(result.image, case.truth), float(result.image.sum() / case.truth.sum())
        rows.append([case.name, result.regularizer, ours, lucy, count, ours - lucy, flux])
    header = ["scene, optics, photons", "chosen", "restore, dB", "Richardson–Lucy, dB", "at step", "lead", "flux"]
    show("Fluorescence: `restore` against Richardson–Lucy stopped at its best", header, rows)
    leads = [row[5] for row in rows]
    print(f"\nThe lead: {np.mean(leads):.2f} dB on average, and {min(leads):.2f} at least.")


def thin_stacks() -> None:
    """Print the flux of restored stacks of a few planes, over the truth's."""
    settings, rows = [(3, 100), (4, 1500), (5, 100), (6, 1500)], []
    for kind, is_thin_sample in itertools.product(SCENES, (True, False)):
        cases = [thin_stack(kind, *setting, is_thin_sample, seed) for seed, setting in enumerate(settings)]
        results = (restore(case.observed, case.psf, spacing=OPTICS["widefield"][1]) for case in cases)
        fluxes = (float(result.image.sum() / case.truth.sum()) for result, case in zip(results, cases, strict=True))
        rows.append([cases[0].name, *fluxes])
    header = ["scene", *(f"{planes} planes, {photons} photons" for planes, photons in settings)]
    show("Fluorescence: the flux of thin widefield stacks", header, rows)
