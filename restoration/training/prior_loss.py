"""The prior's training loss: denoising, deblurring and inpainting, each through all of its stages."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft, ndimage
from torch import Tensor

from restoration.learned.network import DEBLUR_STAGES, DENOISE_STAGES, ESTIMATED_PSF_STAGES, INPAINT_STAGES, Prior
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform

SIDE = damage.SIDE + 1
_DENOISING_ONLY = 1500  # Steps. They are five times as cheap as the others, and teach the first features.
_FINEST_ERROR = 0.004**2  # Errors below this are not worth chasing.
_DRAWN_SHARE = 0.12  # Of the patches. They show text, codes and patterns.


class _Task(NamedTuple):
    """One job of the prior, and how it is trained."""

    make_case: Callable[[np.random.Generator, np.ndarray], tuple]
    stages: Sequence[int]
    patches: int  # In one step.
    share: float  # Of the steps.


def random_psf(rng: np.random.Generator) -> np.ndarray:
    """Return a shake, a disk or a Gaussian."""
    kind = rng.random()
    if kind < 0.7:
        return damage.shake(rng, log_uniform(rng, 5, 45))
    return damage.disk(log_uniform(rng, 1.2, 10)) if kind < 0.85 else damage.gaussian(log_uniform(rng, 0.6, 3.5))


def transfer_of(psf: np.ndarray) -> np.ndarray:
    """Return the PSF's real FFT on the grid of a patch."""
    return fft.rfft2(fft.ifftshift(np.pad(psf, (1, 0))))


def _observe(rng: np.random.Generator, clean: np.ndarray, sigma: float) -> tuple[np.ndarray, float]:
    """Return the image with noise, and the noise's level with an error like that of an estimate."""
    observed = damage.add_noise(rng, clean, sigma)
    if sigma < 0.03 and rng.random() < 0.25:
        observed = damage.compress(rng, observed)
        sigma = float((observed - clean).std()) + 1e-3
    return observed, sigma * math.exp(np.clip(rng.normal(0, 0.24), -0.5, 0.5))


def scene_patch(rng: np.random.Generator, scenes: Scenes, colour: bool) -> np.ndarray:
    """Return a sharp (channels, SIDE, SIDE) patch with a random exposure."""
    patch = scenes.patch(rng, SIDE, _DRAWN_SHARE) * np.float32(rng.uniform(0.8, 1.3))
    return (patch if colour else patch.mean(0, keepdims=True)).clip(0, 1)


def _denoising_case(rng: np.random.Generator, truth: np.ndarray) -> tuple:
    return truth, *_observe(rng, truth, log_uniform(rng, 0.03 if rng.random() < 0.5 else 0.004, 0.25)), 1.0


def _deblurring_case(rng: np.random.Generator, truth: np.ndarray, wrong_share: float) -> tuple:
    psf = random_psf(rng)
    given = damage.misjudged(rng, psf) if rng.random() < wrong_share else psf
    blurred, expected = (fft.irfft2(fft.rfft2(truth) * transfer_of(kernel)) for kernel in (psf, given))
    observed, noise = _observe(rng, blurred, log_uniform(rng, 0.002, 0.04))
    noise = math.hypot(noise, 0.5 * (blurred - expected).std())
    return truth, observed, noise, float(np.linalg.norm(given)), transfer_of(given)


def _inpainting_case(rng: np.random.Generator, truth: np.ndarray) -> tuple:
    field = ndimage.gaussian_filter(rng.standard_normal((SIDE, SIDE)), rng.choice([0, 0, 1, 3]))
    known = (np.abs(field) > np.quantile(np.abs(field), rng.uniform(0.05, 0.7))).astype(np.float32)[None]
    observed, noise = _observe(rng, truth, log_uniform(rng, 0.002, 0.1))
    weights, sums = (ndimage.gaussian_filter(part, (0, 0.7, 0.7), truncate=12) for part in (known, known * observed))
    filled = np.where(known > 0, observed, sums / np.maximum(weights, 1e-30))
    return truth, filled, noise, 1.0, known


def stacked(cases: list[tuple]) -> list[Tensor]:
    """Return each entry of the cases as a batch in single precision."""
    columns = [torch.from_numpy(np.array(column)) for column in zip(*cases, strict=True)]
    return [column.to(torch.complex64 if column.is_complex() else torch.float32) for column in columns]


def data_step(y: Tensor, z: Tensor, blur: Tensor, penalty: Tensor) -> Tensor:
    """Return the minimiser of ‖blur ∗ x − y‖² + penalty·‖x − z‖², which is exact because the blur is periodic."""
    misfit = torch.fft.rfft2(y) - blur * torch.fft.rfft2(z)
    return z + torch.fft.irfft2(misfit * blur.conj() / (blur.abs().square() + penalty))


def decibels(results: Tensor, truths: Tensor) -> Tensor:
    """Return the mean of the results' squared errors in dB."""
    return 10 * ((results - truths).square().mean((1, 2, 3)) + _FINEST_ERROR).log10().mean()


def _unrolled_error(prior: Prior, stages: Sequence[int], cases: list[tuple]) -> Tensor:
    """Return the mean error in dB after these stages."""
    truth, y, noise, psf_norm, *extra = stacked(cases)
    z, is_colour = y, torch.full_like(noise, truth.shape[1] == 3)
    for number in stages:
        stage = prior.stage(number, noise, psf_norm, is_colour)
        if number in DEBLUR_STAGES:
            x = data_step(y, z, extra[0][:, None], stage.penalty)
        else:
            x = z + extra[0] * (y - z) / (1 + stage.penalty) if number in INPAINT_STAGES else y
        z = prior(x, z, stage)
    return decibels(z, truth)


_TASKS = {
    "denoise": _Task(_denoising_case, DENOISE_STAGES, patches=10, share=0.17),
    "deblur": _Task(partial(_deblurring_case, wrong_share=0.25), DEBLUR_STAGES, patches=5, share=0.38),
    "deblur blind": _Task(partial(_deblurring_case, wrong_share=0.7), ESTIMATED_PSF_STAGES, patches=6, share=0.38),
    "inpaint": _Task(_inpainting_case, INPAINT_STAGES, patches=4, share=0.07),
}


def prior_loss(prior: Prior, scenes: Scenes, rng: np.random.Generator, step: int) -> tuple[str, Tensor]:
    """Return the name of a randomly chosen task, and its error on a fresh batch."""
    shares = [task.share for task in _TASKS.values()]
    name = "denoise" if step < _DENOISING_ONLY else str(rng.choice(list(_TASKS), p=shares))
    task, colour = _TASKS[name], rng.random() < 0.45
    cases = [task.make_case(rng, scene_patch(rng, scenes, colour)) for _ in range(task.patches)]
    return name, _unrolled_error(prior, task.stages, cases)
