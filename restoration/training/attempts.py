"""What the judge learns from: shots, and what the real estimators and solvers make of them."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation
from torch.nn import functional

from restoration.choose.photo.blur.local import BlurMap
from restoration.choose.photo.blur.page import ink_on_paper
from restoration.choose.photo.blur.shake import medium_shake, page_shake, rough_shakes
from restoration.choose.photo.pages import is_black_and_white
from restoration.choose.settle import settle
from restoration.formats.picture import Origin
from restoration.formats.safety.atomic import atomic_file
from restoration.learned.judge import Judge
from restoration.learned.weights import trained
from restoration.pipeline.image import restore_image
from restoration.psf.kernel import Psf, Unknown, normalised
from restoration.request import Request, Subject
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform
from restoration.training.shots import MARGIN, Shot, shoot

SIDE = 256
_SAME = 1 / 255
_CONTEST_SHARE = 0.55  # Of the cases. The others take a third of the time.
_DRAWN_SHARE, _DRAWINGS = 0.5, 5000  # Print and patterns are what is hardest to judge.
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


Look = tuple[np.ndarray, np.ndarray]  # A photo and an attempt, as the judge was shown them.


def _solved(photo: np.ndarray, psf: Psf | Unknown, **options: Any) -> np.ndarray:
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
    return min(attempt, moved[:, 16:-16, 16:-16], key=lambda one: np.square(one - truth).mean())


def _halved(image: np.ndarray) -> np.ndarray:
    return functional.avg_pool2d(torch.from_numpy(image), 2).numpy()


def _attempts_on(photo: np.ndarray, truth: np.ndarray, looks: list[Look]) -> list[np.ndarray]:
    """Those that were shown beside that very photo, each once."""
    attempts: list[np.ndarray] = []
    for shown, attempt in looks:
        is_of_photo = shown.shape == photo.shape and np.allclose(shown, photo, atol=_SAME)
        if is_of_photo and not any(np.allclose(attempt, other, atol=_SAME) for other in attempts):
            attempts.append(attempt)
    return [_aligned(attempt, truth) for attempt in attempts]


def _by_contest(shot: Shot) -> list[Look]:
    """The contest keeps what the judge likes best, so it meets the judge's mistakes far oftener than chance does."""
    looks: list[Look] = []

    def keep(_judge: Judge, shown: tuple[torch.Tensor, torch.Tensor]) -> None:
        looks.append((shown[0][0].numpy().copy(), shown[1][0].numpy().copy()))

    judge = trained(Judge, torch.device("cpu"), "auto")
    with judge.register_forward_pre_hook(keep), warnings.catch_warnings(action="ignore"):
        _solved(shot.photo, Unknown.ANY)
    return looks


def _two_attempts(rng: np.random.Generator, shot: Shot) -> list[np.ndarray]:
    first = _by_search(rng, shot) if rng.random() < 0.5 else _by_map(rng, shot)
    second = _by_truth(rng, shot) if shot.psf is not None else None
    return [_by_guess(rng, shot) if one is None else one for one in (first, second)]


def make_case(scenes: Scenes, number: int, folder: Path) -> None:
    """Save the truth, the photo and attempts on it; and all that again at half the size, if it was judged so."""
    rng = np.random.default_rng([3, number])
    kind = str(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    shot = shoot(rng, kind, *(scenes.view(rng, SIDE + 2 * MARGIN, _DRAWN_SHARE, _DRAWINGS) for _ in range(2)))
    looks = _by_contest(shot) if rng.random() < _CONTEST_SHARE else []
    truth, photo = _halved(shot.truth), _halved(shot.photo)
    if halved := _attempts_on(photo, truth, looks):
        _save(folder / f"{number}-halved.npy", [truth, photo, *halved])
    attempts = _attempts_on(shot.photo, shot.truth, looks)
    if not attempts:
        attempts = _two_attempts(rng, shot)
    elif shot.psf is not None:
        attempts.append(_by_truth(rng, shot))
    _save(folder / f"{number}.npy", [shot.truth, shot.photo, *attempts])


def _save(path: Path, pictures: list[np.ndarray]) -> None:
    with atomic_file(path) as file:
        np.save(file, np.array(pictures, np.float16))
