"""The reader's training loss: name the blur at the centre of a window, though it changes across it."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from restoration.learned import reader
from restoration.learned.reader import REACH, WINDOW, Reader
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform
from restoration.training.windows import PSF_SIDE, SHIFT, across, blurred, light

_WINDOWS = 24
_KINDS = {"sharp": 0.2, "motion": 0.5, "shake": 0.05, "disk": 0.17, "gaussian": 0.08}


class _Blur(NamedTuple):
    before: np.ndarray  # The PSFs to either side of the centre.
    after: np.ndarray
    answer: np.ndarray  # The chance that each answer is to get.


def _around(answers: slice, distances: np.ndarray) -> np.ndarray:
    answer = np.zeros(reader.ANSWERS, np.float32)
    answer[answers] = np.exp(-0.5 * (distances**2 - (distances**2).min()))
    return answer / answer.sum()


def _surely(index: int) -> np.ndarray:
    return _around(slice(index, index + 1), np.zeros(1))


def _nearest_line(psf: np.ndarray) -> np.ndarray:
    """The answer is the line with the PSF's own spread; the less of a line the PSF is, the vaguer."""
    sizes, directions = np.linalg.eigh(np.cov(np.argwhere(psf).T, aweights=psf[psf > 0], ddof=0))
    motion = directions[:, 1] * math.sqrt(12 * max(sizes[1] - 1 / 6, 0))
    if np.abs(motion).max() > REACH + 0.5:
        return _surely(reader.TOO_LONG)
    if np.hypot(*motion) < reader.SHORTEST_MOTION:
        return _surely(reader.SHARP)
    distances = np.minimum(*(np.hypot(*(reader.MOTIONS - end).T) for end in (motion, -motion)))
    down, right = reader.MOTIONS.T
    distances[((down == 0) & (right < 0)) | (np.hypot(down, right) < reader.SHORTEST_MOTION)] = 99
    return _around(reader.LINES, distances / (0.55 + 0.5 * math.sqrt(max(sizes[0] - 1 / 6, 0))))


def _random_blur(rng: np.random.Generator) -> _Blur:
    kind, change = rng.choice(list(_KINDS), p=list(_KINDS.values())), rng.choice([0, 0.03, 0.1])
    if kind == "motion":
        length, angle = log_uniform(rng, 2.5, 30) if rng.random() < 0.5 else rng.uniform(5, 55), rng.uniform(0, np.pi)
        angle = angle if rng.random() < 0.85 else np.pi / 2 * rng.integers(2) + rng.normal(0, 0.03)
        motion, path = length * np.array([np.sin(angle), np.cos(angle)]), damage.stroke(rng)
        step = rng.normal(0, change * length, 2)
        before, middle, after = (damage.traced(damage.turned(path, motion + k * step), PSF_SIDE) for k in (-1, 0, 1))
        return _Blur(before, after, _nearest_line(middle))
    if kind == "shake":
        psf = damage.shake(rng, log_uniform(rng, 6, 70), PSF_SIDE)
        return _Blur(psf, psf, _nearest_line(psf))
    if kind == "disk":
        radius = log_uniform(rng, 1.5, 24)
        before, after = (damage.lens(rng, radius * (1 + k * 1.5 * change), PSF_SIDE) for k in (-1, 1))
        answer = _around(reader.DISKS, np.log(reader.DISK_RADII / radius) / 0.05)
        return _Blur(before, after, answer if radius < REACH / 2 + 0.5 else _surely(reader.TOO_LONG))
    sigma = log_uniform(rng, 0.95, 6) if kind == "gaussian" else 0.1
    answer = _around(reader.GAUSSIANS, np.log(reader.GAUSSIAN_SIGMAS / sigma) / 0.08)
    psf = np.pad(damage.gaussian(sigma), (PSF_SIDE - damage.SIDE) // 2)
    return _Blur(
        psf, psf, _surely(reader.SHARP) if kind == "sharp" else answer if sigma < 4.3 else _surely(reader.TOO_LONG)
    )


def _lesson(rng: np.random.Generator, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    power = 2.2 if rng.random() < 0.55 else 1.0  # A lens blurs linear light; simulations mostly blur stored values.
    blur, scene = _random_blur(rng), light(rng, scenes, power)
    seen = blurred(scene, blur.before)
    if blur.after is not blur.before:
        share = np.roll((0.5 + across(rng) / WINDOW).clip(0, 1), SHIFT, (0, 1))
        seen += share * (blurred(scene, blur.after) - seen)
    if rng.random() < 0.25:  # Something else, at another depth or speed; or a black bar.
        other = 0 if rng.random() < 0.15 else blurred(light(rng, scenes, power), _random_blur(rng).before)
        share = ((across(rng) - rng.uniform(8, 60)) / log_uniform(rng, 0.5, 12)).clip(0, 1)
        seen += np.roll(share, SHIFT, (0, 1)) * (other - seen)
    stored = seen[-WINDOW:, -WINDOW:].clip(0, 1) ** (1 / power)
    return damage.developed(rng, stored[None], log_uniform(rng, 0.0007, 0.055))[0], blur.answer


def reader_loss(network: Reader, scenes: Scenes, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    windows, answers = zip(*(_lesson(rng, scenes) for _ in range(_WINDOWS)), strict=True)
    logits = network(torch.from_numpy(np.array(windows, np.float32)))
    return "reader", functional.cross_entropy(logits, torch.from_numpy(np.array(answers)))
