"""Measures the quality of restored images when no parameter is tuned."""

import functools
import io
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from scipy import optimize
from skimage import restoration as scikit

from benchmarks import cases
from benchmarks.report import seconds, show
from restoration import RestorationWarning, deblur, psnr


def _best(score: Callable[[float], float], low: float, high: float) -> float:
    """Return the highest score that a search on a log scale finds for a parameter between `low` and `high`."""
    found = optimize.minimize_scalar(
        lambda log: -score(np.exp(log)), bounds=np.log([low, high]), options={"xatol": 0.1}
    )
    return float(-found.fun)


def _shake_row(case: cases.Case) -> list[Any]:
    auto = deblur(case.observed, case.psf)
    ratio = seconds(lambda: deblur(case.observed, case.psf), 2) / seconds(
        lambda: deblur(case.observed, case.psf, auto.lam), 2
    )
    best = _best(
        lambda lam: psnr(deblur(case.observed, case.psf, lam, max_iter=300).image, case.truth),
        auto.lam / 8,
        auto.lam * 8,
    )
    margin, psf = 2 * max(case.psf.shape), case.psf / case.psf.sum()
    padded = np.pad(case.observed, margin, mode="edge")

    def score(image: np.ndarray) -> float:
        return psnr(image[margin:-margin, margin:-margin].clip(0, 1), case.truth)

    wiener = _best(lambda balance: score(scikit.wiener(padded, psf, balance)), 1e-4, 10)
    lucy = max(score(scikit.richardson_lucy(padded, psf, count)) for count in (5, 10, 20, 40, 80))
    return [case.name, psnr(case.observed, case.truth), psnr(auto.image, case.truth), best, wiener, lucy, ratio]


def shake(data: Path | None) -> None:
    """Print the PSNR under known camera shake for the automatic λ, the best λ, and scikit-image's tuned methods."""
    rows = [_shake_row(case) for case in cases.shake_cases(data)]
    rows.append(["mean", *np.mean([row[1:] for row in rows], axis=0).tolist()])
    header = ["case", "blurred", "automatic λ", "best λ", "Wiener", "Richardson–Lucy", "time / one solve"]
    show("Camera shake: PSNR in dB", header, [[row[0], *(f"{value:.2f}" for value in row[1:])] for row in rows])


def _stack_correlations(data: Path | None) -> list[float]:
    case = cases.stack_case(data)
    with tempfile.TemporaryDirectory() as folder:
        for name, array in (("stack", case.observed), ("psf", case.psf)):
            tifffile.imwrite(Path(folder, f"{name}.tif"), array)
        words = [sys.executable, "-m", "restoration.cli", "deblur", "stack.tif", "--psf", "psf.tif", "--quiet"]
        subprocess.run(words, cwd=folder, check=True)
        restored = tifffile.imread(Path(folder, "stack-restored.tif"))
    return [np.corrcoef(image.ravel(), case.truth.ravel())[0, 1] for image in (restored, case.observed)]


def _best_psnr(case: cases.Case, low: float, high: float, channels_apart: bool = False, **options: Any) -> float:
    y, truth = (np.moveaxis(image, -1, 0) if channels_apart else image for image in (case.observed, case.truth))
    options |= {"solver": "admm", "max_iter": 40}
    return _best(lambda lam: psnr(deblur(y, case.psf, lam, **options).image, truth), low, high)


def models(data: Path | None) -> None:
    """Print how the models for impulse noise, 3-D stacks, colour and Poisson noise compare with their baselines."""
    impulses = cases.paper_cases(data)[1]
    solve = functools.partial(deblur, cases.eight_bits(impulses.observed), impulses.psf)
    results = solve(noise="salt-pepper"), solve(0.08, loss="l1", boundary="periodic", solver="osga-paper", max_iter=50)
    scores = [psnr(result.image, impulses.truth) for result in results]
    rows: list[list[Any]] = [[f"{impulses.name}, 40% impulses, dB", "salt-pepper, no λ", "the paper's l1", *scores]]
    rows.append(["3-D stack, correlation", "the command, PSF only", "the input", *_stack_correlations(data)])
    colour, photons = [], []
    for image in cases.colour_images(data):
        case = cases.cropped_case("", image, cases.kernel("gaussian:1.5"), 0.03)
        colour.append([_best_psnr(case, 5e-4, 0.05, apart) for apart in (False, True)])
        case = cases.cropped_case("", image.mean(2), case.psf, 0)
        case.observed = (np.random.default_rng(0).poisson(30 * case.observed.clip(0)) / 30).astype(np.float32)
        photons.append([_best_psnr(case, 3e-3, 1, loss=loss, bounds=(0, 1)) for loss in ("poisson", "l2")])
    rows.append(["colour, best λ, dB", "coupled", "channel by channel", *np.mean(colour, axis=0)])
    rows.append(["30 photons, best λ, dB", "poisson", "l2", *np.mean(photons, axis=0)])
    header = ["case", "ours", "against", "our figure", "its figure"]
    show("Models", header, [[*row[:3], *(f"{value:.{3 if value < 1 else 2}f}" for value in row[3:])] for row in rows])


def _found_motion(image: np.ndarray, file_format: str) -> Any:
    file = io.BytesIO()
    Image.fromarray(cases.eight_bits(image)).save(file, file_format, quality=85)
    with warnings.catch_warnings(action="ignore", category=RestorationWarning):
        return deblur(np.asarray(Image.open(file)), "motion:auto", 0, max_iter=0).motion


def motion_estimates(count: int = 60) -> None:
    """Print how often "motion:auto" recovers a linear motion blur, and how often it finds one where there is none."""
    names = ("camera", "astronaut", "coffee", "chelsea", "rocket", "coins", "brick", "barbara", "grass", "motorcycle")

    def photographed(index: int, spec: str) -> np.ndarray:
        return cases.cropped_case("", cases.sample(names[index % len(names)]), cases.kernel(spec), 0.01, index).observed

    blurs, rows = np.random.default_rng(11).uniform((9, -90), (41, 90), (count, 2)), []
    still = [photographed(i, spec) for i in range(len(names)) for spec in ("uniform:1", "gaussian:2", "disk:4")]
    for file_format in ("PNG", "JPEG"):
        right = 0
        for index, (length, degrees) in enumerate(blurs):
            if found := _found_motion(photographed(index, f"motion:{length},{degrees}"), file_format):
                right += abs(found[0] - length) <= 2 and abs((found[1] - degrees + 90) % 180 - 90) <= 3
        false = sum(_found_motion(image, file_format) is not None for image in still)
        clock = _found_motion(cases.sample("clock"), file_format)
        rows.append([file_format, f"{right} of {count}", f"{false} of {len(still)}", clock])
    show("motion:auto", ["file", "within 2 pixels and 3°", "found where there is none", "clock: pixels, degrees"], rows)
