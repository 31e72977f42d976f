"""Scores `restore` on real camera shake, simulated lenses and sharp photos, and the learned prior against TV."""

import itertools
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from benchmarks import cases
from benchmarks.cases import Case
from benchmarks.report import seconds, show
from restoration import RestorationWarning, deblur, denoise, psnr, restore
from restoration.formats.reading import read_picture

_PHOTOS = ("astronaut", "camera", "chelsea", "coffee", "barbara", "motorcycle")
_MORE_PHOTOS = ("rocket", "coins", "brick", "grass", "gravel", "text", "page", "moon", "immunohistochemistry")
_LUMA = (0.299, 0.587, 0.114)


def _grey(image: np.ndarray) -> np.ndarray:
    return image @ _LUMA if image.ndim == 3 else image.astype(float)


def _levin_score(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR at the best shift within 7 pixels, to a quarter of a pixel. A blind result may be shifted."""

    def score(shift: Any) -> float:
        return psnr(ndimage.shift(_grey(image), shift, order=1, mode="nearest")[15:-15, 15:-15], truth[15:-15, 15:-15])

    whole = max(itertools.product(range(-7, 8), repeat=2), key=score)
    return max(score(np.add(whole, part)) for part in itertools.product(np.arange(-3, 4) / 4, repeat=2))


def kohler_score(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the PSNR of the brightness, with its shift and its gain matched to the truth's."""
    image, truth = _grey(image), _grey(truth)
    shift, *_ = phase_cross_correlation(truth, image, upsample_factor=10, normalization=None)
    image, truth = ndimage.shift(image, shift, order=1, mode="nearest")[50:-50, 50:-50], truth[50:-50, 50:-50]
    return psnr(image * np.vdot(image, truth) / np.vdot(image, image), truth)


def captures(data: Path | None) -> None:
    rows: list[list[Any]] = []
    for name, score in (("levin", _levin_score), ("kohler", kohler_score)) if data else ():
        shots = ((cases.read(path), read_picture(path).pixels, truth) for path, truth in cases.pairs(data, name))
        scores = np.array([(score(photo, truth), score(restore(y).image, truth)) for photo, y, truth in shots])
        rows.append([name, len(scores), *(f"{value:.2f}" for value in (*scores.mean(0), np.diff(scores).min()))])
    show(
        "Real camera shake, nothing given (needs --data): dB", ["set", "shots", "input", "restore", "least gain"], rows
    )


def lenses() -> None:
    rows = []
    for shape, sizes in (("disk", (2.5, 4, 6, 9, 3, 5)), ("gaussian", (1.5, 2, 3, 1.2, 1.8, 2.5))):
        scores = []
        for name, size, sigma in zip(_PHOTOS, sizes, itertools.cycle((0.005, 0.01))):
            case = cases.cropped_case(name, cases.sample(name, colour=True), cases.kernel(f"{shape}:{size}"), sigma)
            y = cases.eight_bits(case.observed)
            scores.append([psnr(x, case.truth) for x in (y, restore(y).image, restore(y, case.psf).image)])
        rows.append([shape, *(f"{value:.2f}" for value in np.mean(scores, 0))])
    show("Simulated lenses, six photos: dB", ["blur", "input", "nothing given", "true PSF"], rows)


def sharp(data: Path | None) -> None:
    photos = [cases.eight_bits(cases.sample(name, colour=True)) for name in (*_PHOTOS, *_MORE_PHOTOS)]
    for pattern in ("colour/*.png", "shake/*-sharp.png", "kohler/*-sharp.jpg", "levin/*-sharp.png") if data else ():
        assert data is not None
        photos += [read_picture(path).pixels for path in sorted(data.glob(pattern))]
    with warnings.catch_warnings(action="ignore", category=RestorationWarning):
        unharmed = sum(psnr(restore(photo).image, photo) >= 35 for photo in photos)
    print(f"\nOf {len(photos)} sharp photos, {unharmed} come back at 35 dB or more against the input.")


def _against_tv(name: str, group: list[Case], score: Any = psnr) -> list[Any]:
    def solve(case: Case, **options: Any) -> np.ndarray:
        return (
            deblur(case.observed, case.psf, **options) if case.psf.size > 1 else denoise(case.observed, **options)
        ).image

    ways = [{}, *({"regularizer": "learned", "lam": lam} for lam in (1, 1 / 1.5, 1.5))]
    tv, learned, *misjudged = np.array([[score(solve(case, **way), case.truth) for case in group] for way in ways])
    times = [seconds(lambda way=way: [solve(case, **way) for case in group], 1) for way in ways[:2]]  # type: ignore[misc]
    figures = tv.mean(), learned.mean(), (learned - tv).min(), learned.mean() - np.mean(misjudged, 1).min()
    return [name, *(f"{value:.2f}" for value in (*figures, times[1] / times[0]))]


def learned(data: Path | None) -> None:
    rows = [_against_tv("shake", list(cases.shake_cases(data)))]
    if data:
        levin = []
        for path, truth in cases.pairs(data, "levin"):
            psf = np.loadtxt(path.with_name(path.name.replace("blurred.png", "psf.txt")))
            levin.append(Case("", truth, read_picture(path).pixels, psf))
        rows.append(_against_tv("Levin, true PSFs", levin, _levin_score))
    for name, colour in (("grey", False), ("colour", True)):
        photos = [cases.sample(photo, colour) for photo in _PHOTOS]
        noisy = [
            cases.cropped_case("", photo, np.ones((1, 1)), 25 / 255) for photo in photos if photo.ndim == 2 + colour
        ]
        rows.append(_against_tv(f"denoising at 25/255, {name}", noisy))
    shake = cases.shake_kernel(np.random.default_rng(3), 27)
    rows.append(
        _against_tv("shake, a colour photo", [cases.cropped_case("", cases.sample("motorcycle", True), shake, 0.01)])
    )
    header = ["case", "TV", "learned", "least lead", "lost at 1.5× the noise level, either way", "time / TV's"]
    show("The learned prior against TV, nothing tuned: dB", header, rows)
