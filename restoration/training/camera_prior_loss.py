"""The camera prior's training loss: deblurring photos from the simulated camera, in each way that the solver does.

A camera blurs linear values, and its blur is never known exactly. The prior meets both faults here, so that it learns
to remove the halos and echoes that they leave.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from restoration.blind.constants import KERNEL_ERROR
from restoration.choose.photo.noise import VISIBLE_NOISE
from restoration.learned.denoising import Denoising
from restoration.learned.network import DEBLUR_STAGES, ESTIMATED_PSF_STAGES, LINEAR_VALUES_STAGES, Prior
from restoration.model.light import SRGB
from restoration.model.problem import Model
from restoration.noise.model import MIDDLE_FREQUENCY
from restoration.psf.kernel import normalised
from restoration.solvers.light_start import light_start
from restoration.training import camera, damage
from restoration.training.prior_loss import SIDE, data_step, decibels, random_psf, scene_patch, stacked, transfer_of
from restoration.training.scenes import Scenes, log_uniform

_FREQUENCIES = np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)).clip(1e-9)
_PATCHES = 6
_START_ITERATIONS, _CONJUGATE_STEPS = 24, 6


class _Task(NamedTuple):
    """One way in which the solver runs the prior."""

    stages: Sequence[int]
    models_linear: bool  # Whether the solver deconvolves linear values.
    linear_share: float  # Of the photos. Their blur did act on linear values.
    wrong_share: float  # Of the photos. The solver is given an estimate of their PSF.
    share: float  # Of the steps.


_TASKS = {
    "given PSF": _Task(DEBLUR_STAGES, False, linear_share=0.15, wrong_share=0.3, share=0.15),
    "blind": _Task(ESTIMATED_PSF_STAGES, False, linear_share=0.4, wrong_share=0.9, share=0.3),
    "linear": _Task(LINEAR_VALUES_STAGES, True, linear_share=0.9, wrong_share=0.8, share=0.4),
    "linear field": _Task(ESTIMATED_PSF_STAGES, True, linear_share=0.9, wrong_share=0.9, share=0.15),
}


def _psf_and_estimate(rng: np.random.Generator, is_wrong: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return a true PSF, and the one that the solver is given. A real aperture may be taken for an ideal disk."""
    radius, is_lens = log_uniform(rng, 2, 10), rng.random() < 0.35
    psf = damage.lens(rng, radius, damage.SIDE) if is_lens else random_psf(rng)
    if not is_wrong:
        return psf, psf
    if is_lens and rng.random() < 0.6:
        return psf, damage.disk(radius * math.exp(rng.normal(0, 0.04)))
    estimate = damage.misjudged(rng, psf)
    return psf, damage.misjudged(rng, estimate) if rng.random() < 0.3 else estimate


def _blurred(scene: np.ndarray, psf: np.ndarray, is_linear: bool) -> np.ndarray:
    """Return the encoded scene after a periodic blur of its linear values, or else of its encoded ones."""
    values = SRGB.to_light(torch.from_numpy(scene)).numpy() if is_linear else scene
    blurred = fft.irfft2(fft.rfft2(values) * transfer_of(psf))
    return (SRGB.to_stored(torch.from_numpy(blurred)).numpy() if is_linear else blurred).clip(0, 1)


def _photographed(rng: np.random.Generator, blurred: np.ndarray, colour: bool) -> tuple[np.ndarray, float]:
    """Return the photo as `choose.photo.noise` hands it on, with the noise level that it reports."""
    noisy, noise_free = camera.take_photo(rng, blurred, log_uniform(rng, 150, 30_000))
    observed = camera.stored(rng, noisy, camera.random_quality(rng, heavy_share=0.05))
    power = np.abs(fft.rfft2((observed - noise_free).mean(0), norm="ortho")) ** 2
    grain = math.sqrt(power[np.abs(np.log2(_FREQUENCIES / MIDDLE_FREQUENCY)) < 0.5].mean())
    grain *= math.exp(np.clip(rng.normal(-0.1, 0.24), -0.6, 0.4))
    observed = observed if colour else observed.mean(0, keepdims=True)
    if grain * math.sqrt(len(observed)) > VISIBLE_NOISE:
        observed = Denoising(0.0, 1.0).without_noise(torch.from_numpy(observed)[:, None], "auto")[:, 0].numpy()
    return observed, grain


def _case(rng: np.random.Generator, scene: np.ndarray, colour: bool, task: _Task) -> tuple:
    """Return the truth, the photo, the solver's start, the noise level, and the given PSF's norm and spectrum."""
    psf, given = _psf_and_estimate(rng, rng.random() < task.wrong_share)
    observed, grain = _photographed(rng, _blurred(scene, psf, rng.random() < task.linear_share), colour)
    # Tuning doubles the noise level for some estimates, and others start with twice the usual error.
    noise = math.hypot(grain, (given is not psf) * KERNEL_ERROR * rng.choice([1, 1, 2]), 0.002)
    start = observed
    if task.stages is LINEAR_VALUES_STAGES:
        model = Model(normalised(given.astype(float)), "periodic", sigma=noise, curve=SRGB)
        start = SRGB.to_stored(light_start(torch.from_numpy(observed)[:, None], model, _START_ITERATIONS))[:, 0].numpy()
    truth = scene if colour else scene.mean(0, keepdims=True)
    return truth, observed, start, noise, float(np.linalg.norm(given)), transfer_of(given)


def _linear_data_step(y: Tensor, z: Tensor, blur: Tensor, penalty: Tensor) -> Tensor:
    """Return what `solvers.data_step` does under the sRGB curve, in a form that autograd can follow."""

    def filtered(image: Tensor, spectrum: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(image) * spectrum)

    def dot(first: Tensor, second: Tensor) -> Tensor:
        return (first * second).sum((1, 2, 3), keepdim=True) + 1e-20

    fixed = z.detach()  # The model is linearised here.
    predicted = SRGB.to_stored(filtered(SRGB.to_light(fixed), blur))
    inner, outer = SRGB.slope(fixed), SRGB.slope(predicted).reciprocal()
    misfit = y - predicted - outer * filtered(inner * (z - fixed), blur)
    residual, inverse = inner * filtered(outer * misfit, blur.conj()), 1 / (blur.abs().square() + penalty)
    x, direction, last_size = z, torch.zeros_like(z), torch.ones_like(penalty)
    for _ in range(_CONJUGATE_STEPS):
        preconditioned = filtered(residual, inverse)
        size = dot(residual, preconditioned)
        direction, last_size = preconditioned + size / last_size * direction, size
        pushed = inner * filtered(outer.square() * filtered(inner * direction, blur), blur.conj()) + penalty * direction
        step = size / dot(direction, pushed)
        x, residual = x + step * direction, residual - step * pushed
    return x


def camera_prior_loss(prior: Prior, scenes: Scenes, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    """Return the name of a randomly chosen task, and its error on a fresh batch."""
    name, colour = str(rng.choice(list(_TASKS), p=[task.share for task in _TASKS.values()])), rng.random() < 0.85
    task = _TASKS[name]
    cases = [_case(rng, scene_patch(rng, scenes, True), colour, task) for _ in range(_PATCHES)]
    truth, y, z, noise, psf_norm, blur = stacked(cases)
    for number in task.stages:
        stage = prior.stage(number, noise, psf_norm, torch.full_like(noise, colour))
        x = (_linear_data_step if task.models_linear else data_step)(y, z, blur[:, None], stage.penalty)
        z = prior(x, z, stage)
        z = z + (z.clamp(0, 1) - z).detach()  # The solver clips each estimate.
    return name, decibels(z, truth)
