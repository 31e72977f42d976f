"""What the judge learns from: shots, and what the real estimators and solvers make of them."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from restoration.choose.photo.blur.local import BlurMap
from restoration.choose.photo.blur.page import ink_on_paper
from restoration.choose.photo.blur.shake import medium_shake, page_shake, rough_shakes
from restoration.choose.photo.pages import is_black_and_white
from restoration.choose.settle import settle
from restoration.formats.picture import Origin
from restoration.formats.safety.atomic import atomic_file
from restoration.pipeline.image import restore_image
from restoration.psf.kernel import Psf, normalised
from restoration.request import Request, Subject
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform
from restoration.training.shots import MARGIN, Shot, shoot

SIDE = 224
_DRAWN_SHARE = 0.5  # Print and patterns are what is hardest to judge.
# Not portraits: whether a soft background is meant cannot be seen from near by, so the map decides that.
_SHARES = {
    "sharp": 0.12,
    "shake": 0.15,
    "long shake": 0.08,
    "roll": 0.09,
    "depth": 0.09,
    "moving subject": 0.1,
    "night": 0.07,
    "defocus": 0.1,
    "soft": 0.05,
    "tilted": 0.07,
    "line": 0.08,
}


def _solved(photo: np.ndarray, psf: Psf, **options: Any) -> np.ndarray:
    usual = {"regularizer": "auto", "solver": "auto", "subject": Subject(origin=Origin.CAMERA, box=(0.0, 1.0))}
    observed, request = torch.from_numpy(photo)[:, None], Request(psf=psf, **usual | options)  # type: ignore[arg-type]
    return restore_image(observed, request, settle(observed, request)).image[:, 0].numpy()


def _as_tuned(rng: np.random.Generator, photo: np.ndarray, psf: Psf) -> np.ndarray:
    """With any of the strengths and light curves that the contest tries."""
    lam, gamma = float(rng.choice([1, 1, 1, 2, 4])), "srgb" if psf.varies and rng.random() < 0.3 else None
    return _solved(photo, psf, lam=lam, gamma=gamma)


def _by_map(rng: np.random.Generator, shot: Shot) -> np.ndarray | None:
    plane = torch.from_numpy(shot.photo.mean(0))
    found = BlurMap(plane, 1 if rng.random() < 0.85 else 2)
    return None if found.is_sharp.all() else _as_tuned(rng, shot.photo, found.field(~found.is_sharp))


def _by_search(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """In a wide window, it can find a shake that turns any pattern into crisp nonsense."""
    plane = torch.from_numpy(shot.photo.mean(0))
    search = 0.9 * plane / (plane.max() - plane.min() + 1e-3), torch.ones_like(plane), "auto"
    if (ink := ink_on_paper(plane)) is not None and rng.random() < 0.3:
        psf = page_shake(ink, *search[1:])
    else:
        psf = next(rough_shakes(*search)).refined(*search) if rng.random() < 0.75 else medium_shake(*search)
    return _aligned(_as_tuned(rng, shot.photo, replace(normalised(psf), error=0.007)), shot.truth)


def _by_guess(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """A PSF that has nothing to do with the photo, or only its kind."""
    if rng.random() < 0.5:
        psf = damage.shake(rng, log_uniform(rng, 4, 60))
    else:
        psf = (
            damage.disk(log_uniform(rng, 1.3, 9)) if rng.random() < 0.6 else damage.gaussian(log_uniform(rng, 0.9, 2.5))
        )
    return _solved(shot.photo, replace(normalised(psf.astype(float)), error=0.007))


def _by_truth(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """Nearly perfect attempts, which the judge must learn to leave as they are."""
    assert shot.psf is not None
    weights = shot.psf if rng.random() < 0.4 else damage.misjudged(rng, shot.psf)
    psf = normalised(np.where(weights > 1e-4 * weights.max(), weights, 0).astype(float))
    is_print = is_black_and_white(torch.from_numpy(shot.photo)[:, None], (0, 1))
    if rng.random() < (0.6 if is_print else 0.2):
        return _solved(shot.photo, psf, regularizer="itv")
    if rng.random() < 0.7:
        return _as_tuned(rng, shot.photo, replace(psf, error=0.007))
    return _solved(shot.photo, replace(psf, error=0.007), gamma="auto")


def _aligned(attempt: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A PSF is found only up to a shift, which is no fault."""
    shift = phase_cross_correlation(truth.mean(0), attempt.mean(0), upsample_factor=10, normalization=None)[0]
    padded = np.pad(attempt, ((0, 0), (16, 16), (16, 16)), "reflect")
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(padded), (0, *shift.clip(-12, 12)))).real
    return moved[:, 16:-16, 16:-16]


def make_case(scenes: Scenes, number: int, folder: Path) -> None:
    """Save the truth, the photo and two attempts."""
    rng = np.random.default_rng([2, number])
    kind = str(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    shot = shoot(rng, kind, *(scenes.view(rng, SIDE + 2 * MARGIN, _DRAWN_SHARE) for _ in range(2)))
    first = _by_search(rng, shot) if rng.random() < 0.75 else _by_map(rng, shot)
    second = _by_truth(rng, shot) if shot.psf is not None and rng.random() < 0.6 else _by_map(rng, shot)
    attempts = [_by_guess(rng, shot) if one is None else one for one in (first, second)]
    with atomic_file(folder / f"{number}.npy") as file:
        np.save(file, np.array([shot.truth, shot.photo, *attempts], np.float16))
