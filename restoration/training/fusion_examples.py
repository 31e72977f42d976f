"""The fusion network's training examples: synthetic photos, and what the real estimators and solvers make of them."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation
from torch.nn import functional

from restoration.blind.evidence.blur_classes import field_of_classes
from restoration.blind.evidence.blur_map import classify_windows
from restoration.blind.evidence.document import is_black_on_white, text_layer
from restoration.blind.evidence.grey import STANDARD_RANGE, GreyImage
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fitting.pyramid import long_kernel_from_spot, text_kernel
from restoration.choose.planning import make_plan
from restoration.formats.picture import Origin
from restoration.formats.safety.atomic import Output, atomic_file
from restoration.learned.fusion_network import FusionNetwork
from restoration.learned.weights import trained
from restoration.pipeline.image import restore_image
from restoration.psf.kernel import Psf, Unknown, normalised
from restoration.request import Request, Subject
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform
from restoration.training.synthetic_photos import MARGIN, Shot, shoot

SIDE = 256
_SAME = 1 / 255
_SELECTION_SHARE = 0.55  # Fraction of the examples that come from model selection. The others take a third as long.
_DRAWN_SHARE, _DRAWINGS = 0.5, 5000  # Text and patterns are the hardest to assess.
# There are no portraits. A small patch cannot show whether blur is intentional, so the blur map decides that.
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


Pair = tuple[np.ndarray, np.ndarray]  # A photo and a restoration, as the network was shown them.


def _solved(photo: np.ndarray, psf: Psf | Unknown, **options: Any) -> np.ndarray:
    usual = {"regularizer": "auto", "solver": "auto", "subject": Subject(origin=Origin.CAMERA, box=(0.0, 1.0))}
    observed, request = torch.from_numpy(photo)[:, None], Request(psf=psf, **usual | options)  # type: ignore[arg-type]
    return restore_image(observed, request, make_plan(observed, request)).image[:, 0].numpy()


def _as_tuned(rng: np.random.Generator, photo: np.ndarray, psf: Psf) -> np.ndarray:
    """Restore the photo with any of the strengths and transfer functions that tuning tries."""
    lam, gamma = float(rng.choice([1, 1, 1, 2, 4])), "srgb" if psf.varies and rng.random() < 0.3 else None
    return _solved(photo, psf, lam=lam, gamma=gamma)


def _by_map(rng: np.random.Generator, shot: Shot) -> np.ndarray | None:
    """Restore the photo with its blur map as the PSF field, or return None if the map shows no blur."""
    plane = torch.from_numpy(shot.photo.mean(0))
    found = classify_windows(plane, torch.ones_like(plane), 1 if rng.random() < 0.85 else 2)
    if found.is_sharp.all():
        return None
    return _as_tuned(rng, shot.photo, field_of_classes(found.probabilities, found.winners, found.reduction))


def _by_search(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """Restore the photo with a kernel from a wide search, which can turn any pattern into crisp nonsense."""
    plane = torch.from_numpy(shot.photo.mean(0))
    grey = GreyImage(STANDARD_RANGE * plane / (plane.max() - plane.min() + 1e-3), torch.ones_like(plane))
    if (text := text_layer(plane[None, None], plane)) is not None and rng.random() < 0.3:
        kernel = text_kernel(grey._replace(values=text), "auto")
    else:
        kernel = long_kernel_from_spot(grey, "auto").at_full_size(grey, "auto")
    return _aligned(_as_tuned(rng, shot.photo, estimated_psf(kernel)), shot.truth)


def _by_guess(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """Restore the photo with a random PSF."""
    if rng.random() < 0.5:
        psf = damage.shake(rng, log_uniform(rng, 4, 60))
    else:
        psf = (
            damage.disk(log_uniform(rng, 1.3, 9)) if rng.random() < 0.6 else damage.gaussian(log_uniform(rng, 0.9, 2.5))
        )
    return _solved(shot.photo, estimated_psf(psf.astype(float)))


def _by_truth(rng: np.random.Generator, shot: Shot) -> np.ndarray:
    """Restore the photo with its true PSF or one close to it. The network must learn to leave such results alone."""
    assert shot.psf is not None
    weights = shot.psf if rng.random() < 0.4 else damage.misjudged(rng, shot.psf)
    kernel = np.where(weights > 1e-4 * weights.max(), weights, 0).astype(float)
    is_print = is_black_on_white(torch.from_numpy(shot.photo)[:, None], (0, 1))
    if rng.random() < (0.6 if is_print else 0.2):
        return _solved(shot.photo, normalised(kernel), regularizer="itv")
    if rng.random() < 0.7:
        return _as_tuned(rng, shot.photo, estimated_psf(kernel))
    return _solved(shot.photo, estimated_psf(kernel), gamma="auto")


def _aligned(restored: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Shift a restoration onto the truth. A kernel is found only up to a shift, which is not an error."""
    shift = phase_cross_correlation(truth.mean(0), restored.mean(0), upsample_factor=10, normalization=None)[0]
    padded = np.pad(restored, ((0, 0), (16, 16), (16, 16)), "reflect")
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(padded), (0, *shift.clip(-12, 12)))).real
    return min(restored, moved[:, 16:-16, 16:-16], key=lambda one: np.square(one - truth).mean())


def _halved(image: np.ndarray) -> np.ndarray:
    return functional.avg_pool2d(torch.from_numpy(image), 2).numpy()


def _restorations_of(photo: np.ndarray, truth: np.ndarray, pairs: list[Pair]) -> list[np.ndarray]:
    """Return the distinct restorations that were shown beside this very photo, aligned with the truth."""
    restorations: list[np.ndarray] = []
    for shown, restored in pairs:
        is_of_photo = shown.shape == photo.shape and np.allclose(shown, photo, atol=_SAME)
        if is_of_photo and not any(np.allclose(restored, other, atol=_SAME) for other in restorations):
            restorations.append(restored)
    return [_aligned(restored, truth) for restored in restorations]


def _by_selection(shot: Shot) -> list[Pair]:
    """Return all that the network is shown while the photo is restored blindly.

    Model selection keeps what the network likes best, so it meets the network's mistakes far more often than chance
    does.
    """
    pairs: list[Pair] = []

    def keep(_network: FusionNetwork, shown: tuple[torch.Tensor, torch.Tensor]) -> None:
        pairs.append((shown[0][0].numpy().copy(), shown[1][0].numpy().copy()))

    network = trained(FusionNetwork, torch.device("cpu"), "auto")
    with network.register_forward_pre_hook(keep), warnings.catch_warnings(action="ignore"):
        _solved(shot.photo, Unknown.ANY)
    return pairs


def _two_restorations(rng: np.random.Generator, shot: Shot) -> list[np.ndarray]:
    first = _by_search(rng, shot) if rng.random() < 0.5 else _by_map(rng, shot)
    second = _by_truth(rng, shot) if shot.psf is not None else None
    return [_by_guess(rng, shot) if one is None else one for one in (first, second)]


def make_case(scenes: Scenes, number: int, folder: Path) -> None:
    """Save a truth, its photo and some restorations; and the same at half size, if they were assessed at that size."""
    rng = np.random.default_rng([3, number])
    kind = str(rng.choice(list(_SHARES), p=list(_SHARES.values())))
    shot = shoot(rng, kind, *(scenes.view(rng, SIDE + 2 * MARGIN, _DRAWN_SHARE, _DRAWINGS) for _ in range(2)))
    pairs = _by_selection(shot) if rng.random() < _SELECTION_SHARE else []
    truth, photo = _halved(shot.truth), _halved(shot.photo)
    if halved := _restorations_of(photo, truth, pairs):
        _save(folder / f"{number}-halved.npy", [truth, photo, *halved])
    restorations = _restorations_of(shot.photo, shot.truth, pairs)
    if not restorations:
        restorations = _two_restorations(rng, shot)
    elif shot.psf is not None:
        restorations.append(_by_truth(rng, shot))
    _save(folder / f"{number}.npy", [shot.truth, shot.photo, *restorations])


def _save(path: Path, pictures: list[np.ndarray]) -> None:
    with atomic_file(Output(path, may_replace=True)) as file:
        np.save(file, np.array(pictures, np.float16))
