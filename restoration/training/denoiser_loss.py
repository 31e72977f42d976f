"""The blind denoiser's training examples and loss."""

import functools

import numpy as np
import torch
from PIL import Image
from scipy import signal
from torch import Tensor

from restoration.learned.denoiser import Denoiser
from restoration.training import camera, damage
from restoration.training.muon import fast_precision
from restoration.training.scenes import Scenes, log_uniform

_EXAMPLE_SIDE, _PATCH_SIDE, _BATCH = 96, 80, 10  # Pixels, pixels and patches.
_MARGIN = 16  # Pixels round a scene, from which a blur draws light.
# Simulating a photo costs nearly as much as learning from it. So each step adds a few examples to a sliding window
# and draws its batch from that window.
_NEW_EXAMPLES, _WINDOW = 4, 2000
_FINEST_ERROR = 0.004**2  # A mean squared error below this is invisible, and not worth the network's capacity.


def _scene(rng: np.random.Generator, scenes: Scenes) -> np.ndarray:
    """Return a (3, side, side) scene in [0, 1]. Many are soft or blurred, as photos are when seen at full size."""
    side = _EXAMPLE_SIDE + 2 * _MARGIN
    zoom = log_uniform(rng, 1.1, 3.5) if rng.random() < 0.45 else 1.0
    view = scenes.view(rng, round(side / zoom), drawn_share=0.12)
    view = np.asarray(Image.fromarray(view).resize((side, side), Image.Resampling.LANCZOS))
    scene = view.transpose(2, 0, 1)[rng.permutation(3) if rng.random() < 0.3 else slice(None)] / np.float32(255)
    if rng.random() < 0.3:
        grey = scene.mean(0)
        scene = (grey + np.float32(rng.uniform(0.5, 2)) * (scene - grey)).clip(0, 1)
    scene = scene ** np.float32(log_uniform(rng, 0.7, 1.6)) * np.float32(min(log_uniform(rng, 0.35, 2), 1.1))
    if rng.random() > 0.25:
        return scene[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].clip(0, 1)
    if rng.random() < 0.7:
        psf = damage.shake(rng, log_uniform(rng, 4, 26), 2 * _MARGIN + 1)
    else:
        psf = damage.lens(rng, log_uniform(rng, 1.2, 9), 2 * _MARGIN + 1)
    return signal.fftconvolve(scene**2, psf[None], "valid", (1, 2)).clip(0, 1) ** 0.5


@functools.lru_cache(maxsize=2 * _WINDOW)
def _example(scenes: Scenes, number: int) -> np.ndarray:
    """Return a degraded photo and its truth, stacked into shape (2, 3, side, side)."""
    rng = np.random.default_rng(number)
    noisy = truth = _scene(rng, scenes)
    kind, quality = (
        rng.choice(["camera", "white noise", "JPEG", "clean"], p=(0.72, 0.1, 0.11, 0.07)),
        camera.random_quality(rng),
    )
    if kind == "camera":
        noisy, truth = camera.take_photo(rng, truth, log_uniform(rng, 35, 5000))
    elif kind == "JPEG":
        quality = round(log_uniform(rng, 12, 80))
    elif kind == "clean":
        quality = None
    if rng.random() < 0.13:
        noisy, truth = noisy.mean(0, keepdims=True), truth.mean(0, keepdims=True)
    if kind == "white noise":
        noisy, quality = (
            damage.add_noise(rng, truth, log_uniform(rng, 0.005, 0.2)),
            quality if number % 3 == 0 else None,
        )
    pair = np.stack([camera.stored(rng, noisy, quality), truth]).astype(np.float32)
    return np.broadcast_to(pair, (2, 3, *pair.shape[2:]))


def _patch(rng: np.random.Generator, example: np.ndarray) -> np.ndarray:
    """Return a random crop, turned and mirrored, so that JPEG's blocks and the mosaic fall anywhere."""
    top, left = rng.integers(_EXAMPLE_SIDE - _PATCH_SIDE + 1, size=2)
    patch = np.rot90(example[..., top : top + _PATCH_SIDE, left : left + _PATCH_SIDE], int(rng.integers(4)), (2, 3))
    return patch[..., ::-1] if rng.random() < 0.5 else patch


def denoiser_loss(denoiser: Denoiser, scenes: Scenes, rng: np.random.Generator, step: int) -> tuple[str, Tensor]:
    """Return the task's name and the batch's mean error in dB, relative to the error of its noisy patches.

    The logarithm gives a quiet photo as much weight as a noisy one.
    """
    numbers = _NEW_EXAMPLES * step + rng.integers(_WINDOW, size=_BATCH)
    noisy, truth = torch.from_numpy(np.stack([_patch(rng, _example(scenes, int(one))) for one in numbers], 1))
    with fast_precision():
        denoised = denoiser(noisy)
    before, after = ((image - truth).square().mean((1, 2, 3)) + _FINEST_ERROR for image in (noisy, denoised))
    return "denoise", 10 * (after / before).log10().mean()
