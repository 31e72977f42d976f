"""The blur classifier's training loss: name the blur at a window's centre, although it varies across the window."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned import blur_classifier as classes
from restoration.learned.blur_classifier import REACH, WINDOW, BlurClassifier
from restoration.psf.shapes import covariance
from restoration.training import damage, grey_patches
from restoration.training.grey_patches import PSF_SIDE, SHIFT, blurred, distance_from_line, linear_patch
from restoration.training.muon import fast_precision
from restoration.training.scenes import Scenes, log_uniform

_WINDOWS = 24
_GRAPHIC_SHARE, _ENLARGED_SHARE = 0.06, 0.03
_KINDS = {"sharp": 0.2, "motion": 0.5, "shake": 0.05, "disk": 0.17, "gaussian": 0.08}


class _Blur(NamedTuple):
    before: np.ndarray  # The PSFs to either side of the centre.
    after: np.ndarray
    label: np.ndarray  # The target probability of each class.


def _soft_label(labels: slice, distances: np.ndarray) -> np.ndarray:
    """Return a label that falls off as a Gaussian of each class's distance from the truth."""
    label = np.zeros(classes.CLASS_COUNT, np.float32)
    label[labels] = np.exp(-0.5 * (distances**2 - (distances**2).min()))
    return label / label.sum()


def _hard_label(index: int) -> np.ndarray:
    return _soft_label(slice(index, index + 1), np.zeros(1))


def _motion_label(psf: np.ndarray) -> np.ndarray:
    """Return a label around the linear motion with the PSF's own spread. A curved PSF gets a wider label."""
    sizes, directions = np.linalg.eigh(covariance(psf))
    motion = directions[:, 1] * math.sqrt(12 * max(sizes[1] - 1 / 6, 0))
    if np.abs(motion).max() > REACH + 0.5:
        return _hard_label(classes.TOO_LONG)
    if np.hypot(*motion) < classes.SHORTEST_MOTION:
        return _hard_label(classes.SHARP)
    distances = np.minimum(*(np.hypot(*(classes.MOTIONS - end).T) for end in (motion, -motion)))
    down, right = classes.MOTIONS.T
    distances[((down == 0) & (right < 0)) | (np.hypot(down, right) < classes.SHORTEST_MOTION)] = 99
    return _soft_label(classes.LINES, distances / (0.55 + 0.5 * math.sqrt(max(sizes[0] - 1 / 6, 0))))


def _gaussian_label(sigma: float) -> np.ndarray:
    if sigma > 4.3:
        return _hard_label(classes.TOO_LONG)
    return _soft_label(classes.GAUSSIANS, np.log(classes.GAUSSIAN_SIGMAS / sigma) / 0.08)


def _random_blur(rng: np.random.Generator) -> _Blur:
    kind, change = rng.choice(list(_KINDS), p=list(_KINDS.values())), rng.choice([0, 0.03, 0.1])
    if kind == "motion":
        length, angle = log_uniform(rng, 2.5, 30) if rng.random() < 0.5 else rng.uniform(5, 55), rng.uniform(0, np.pi)
        angle = angle if rng.random() < 0.85 else np.pi / 2 * rng.integers(2) + rng.normal(0, 0.03)
        motion, path = length * np.array([np.sin(angle), np.cos(angle)]), damage.stroke(rng)
        step = rng.normal(0, change * length, 2)
        before, middle, after = (damage.traced(damage.turned(path, motion + k * step), PSF_SIDE) for k in (-1, 0, 1))
        return _Blur(before, after, _motion_label(middle))
    if kind == "shake":
        psf = damage.shake(rng, log_uniform(rng, 6, 70), PSF_SIDE)
        return _Blur(psf, psf, _motion_label(psf))
    if kind == "disk":
        radius = log_uniform(rng, 1.5, 24)
        seed = rng.integers(2**32)  # Both sides have the same aperture.
        sizes = (radius * (1 + k * 1.5 * change) for k in (-1, 1))
        before, after = (damage.lens(np.random.default_rng(seed), size, PSF_SIDE) for size in sizes)
        label = _soft_label(classes.DISKS, np.log(classes.DISK_RADII / radius) / 0.05)
        return _Blur(before, after, label if radius < REACH / 2 + 0.5 else _hard_label(classes.TOO_LONG))
    sigma = log_uniform(rng, 0.95, 6) if kind == "gaussian" else 0.1
    psf = np.pad(damage.gaussian(sigma), (PSF_SIDE - damage.SIDE) // 2)
    return _Blur(psf, psf, _hard_label(classes.SHARP) if kind == "sharp" else _gaussian_label(sigma))


def _example(rng: np.random.Generator, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    """Return one window and its label."""
    if (draw := rng.random()) < _GRAPHIC_SHARE:
        return grey_patches.graphic_patch(rng, WINDOW), _hard_label(classes.SHARP)
    if draw < _GRAPHIC_SHARE + _ENLARGED_SHARE:
        window, sigma = grey_patches.enlarged_patch(rng, scenes, WINDOW)
        return window, _gaussian_label(sigma)
    power = 2.2 if rng.random() < 0.6 else 1.0  # A lens blurs linear values; simulations mostly blur encoded ones.
    blur, scene = _random_blur(rng), linear_patch(rng, scenes, power)
    seen = blurred(scene, blur.before)
    if blur.after is not blur.before:
        share = np.roll((0.5 + distance_from_line(rng) / WINDOW).clip(0, 1), SHIFT, (0, 1))
        seen += share * (blurred(scene, blur.after) - seen)
    if rng.random() < 0.25:  # Cover one side with another scene under another blur, or with a black bar.
        other = 0 if rng.random() < 0.15 else blurred(linear_patch(rng, scenes, power), _random_blur(rng).before)
        share = ((distance_from_line(rng) - rng.uniform(8, 60)) / log_uniform(rng, 0.5, 12)).clip(0, 1)
        seen += np.roll(share, SHIFT, (0, 1)) * (other - seen)
    stored = seen[-WINDOW:, -WINDOW:].clip(0, 1) ** (1 / power)
    return grey_patches.photographed(rng, stored), blur.label


def classifier_loss(
    network: BlurClassifier, scenes: Scenes, rng: np.random.Generator, _step: int
) -> tuple[str, Tensor]:
    """Return the loss's name and the cross entropy on a fresh batch of windows."""
    windows, labels = zip(*(_example(rng, scenes) for _ in range(_WINDOWS)), strict=True)
    with fast_precision():
        logits = network(torch.from_numpy(np.array(windows, np.float32))).float()
    return "blur classifier", functional.cross_entropy(logits, torch.from_numpy(np.array(labels)))
