"""The spotter's training loss: name the blur of each cell, in pictures of one or two layers."""

import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration.learned.spotter import ANSWERS, CELL, LENGTHS, MOVED, ROUND, SHARP, Spotter
from restoration.psf.kernel import normalised
from restoration.training import damage
from restoration.training.scenes import Scenes, log_uniform
from restoration.training.windows import PSF_SIDE, SCENE, SHIFT, across, blurred, light

_PICTURES, _SIDE = 10, 144
_SEEN = np.s_[..., -_SIDE:, -_SIDE:]
_BEHIND = {"none": 0.3, "line": 0.14, "shake": 0.2, "disk": 0.26, "gaussian": 0.1}
_IN_FRONT = {"none": 0.45, "line": 0.36, "shake": 0.05, "disk": 0.11, "gaussian": 0.03}


class _Blur(NamedTuple):
    psf: np.ndarray
    answer: np.ndarray  # The chance that each answer is to get, as (answers, 1, 1).


def _named(psf: np.ndarray, kind: slice) -> _Blur:
    """The two nearest lengths share the answer."""
    place = np.interp(math.log(max(normalised(psf).length, 1)), np.log(LENGTHS), np.arange(len(LENGTHS)))
    shares, answer = np.maximum(1 - np.abs(np.arange(len(LENGTHS)) - place), 0), np.zeros(ANSWERS, np.float32)
    answer[SHARP], answer[kind] = shares[0], shares[1:]
    return _Blur(np.pad(psf, (PSF_SIDE - len(psf)) // 2), answer[:, None, None])


def _random_blur(rng: np.random.Generator, kinds: dict[str, float]) -> _Blur:
    kind = rng.choice(list(kinds), p=list(kinds.values()))
    if kind == "line":
        angle = rng.uniform(0, np.pi) if rng.random() < 0.75 else np.pi / 2 * rng.integers(2)
        motion, instants = log_uniform(rng, 3, 50) * np.array([np.sin(angle), np.cos(angle)]), rng.choice([9, 128, 128])
        return _named(damage.traced(damage.turned(damage.stroke(rng, instants), motion), PSF_SIDE), MOVED)
    if kind == "shake":
        return _named(damage.shake(rng, log_uniform(rng, 5, 60), PSF_SIDE), MOVED)
    if kind == "disk":
        return _named(damage.lens(rng, log_uniform(rng, 1.2, 18), damage.SIDE), ROUND)
    return _named(damage.gaussian(log_uniform(rng, 0.7, 5) if kind == "gaussian" else 0.1), ROUND)


def _cover(rng: np.random.Generator) -> np.ndarray:
    """Of a thing in front, from a speck to most of the frame."""
    if rng.random() < 0.2:
        return (across(rng) + rng.uniform(-50, 50)).clip(0, 1)
    sheet, corners = Image.new("L", (2 * SCENE,) * 2), int(rng.choice([4, 7, 40]))
    turns = rng.uniform(0, 7) + np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = log_uniform(rng, 10, 80) * np.exp(sum(rng.normal(0, 0.2) * np.cos(k * turns + k**2) for k in (2, 3, 5)))
    points = rng.uniform(60, 190, 2) + radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)
    ImageDraw.Draw(sheet).polygon((2 * points).ravel().tolist(), 255)
    return np.asarray(sheet.reduce(2)) / np.float32(255)


def _with_lamps(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """At night. Blurred, they leave thin trails and disks with hard rims, which are no sign of focus."""
    points, count = np.zeros_like(scene), int(log_uniform(rng, 2, 50))
    points[tuple(rng.integers(0, SCENE, (2, count)))] = np.exp(rng.uniform(1, 6.5, count))
    return scene * log_uniform(rng, 0.03, 0.7) + ndimage.gaussian_filter(points, rng.uniform(0.5, 1.3))


def _developed(rng: np.random.Generator, stored: np.ndarray) -> np.ndarray:
    """Now and then with a camera's steep curve, and with the coarse grain that its denoising leaves."""
    if rng.random() < 0.3:
        stored = stored + rng.uniform(0, 0.13) * np.sin(2 * np.pi * stored - np.pi)
    if rng.random() < 0.3:
        grain = ndimage.gaussian_filter(rng.standard_normal(stored.shape, np.float32), rng.uniform(0.6, 1.4))
        stored = stored + grain * (log_uniform(rng, 0.002, 0.025) / grain.std()) * stored.clip(0) ** rng.uniform(0, 2)
    sigma = log_uniform(rng, 0.0007, 0.05 if rng.random() < 0.5 else 0.01)
    return damage.developed(rng, stored[None].astype(np.float32), sigma)


def _lesson(rng: np.random.Generator, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    power = 2.2 if rng.random() < 0.6 else 1.0
    scene, behind = light(rng, scenes, power), _random_blur(rng, _BEHIND)
    if power > 1 and rng.random() < 0.25:
        scene = _with_lamps(rng, scene)
    elif power > 1 and rng.random() < 0.2:  # A blown highlight keeps a hard edge under any blur.
        scene *= log_uniform(rng, 1, 6)
    seen, answers = blurred(scene, behind.psf)[_SEEN], behind.answer
    if rng.random() < 0.55:
        cover, front = _cover(rng), _random_blur(rng, _IN_FRONT)
        thing, hidden = blurred(np.stack([cover * light(rng, scenes, power), cover]), front.psf)[_SEEN]
        # An outline has the blur of the thing in front.
        shares = np.maximum(np.roll(ndimage.maximum_filter(cover, 3), SHIFT, (0, 1))[_SEEN], (2 * hidden).clip(0, 1))
        shares = shares.reshape(_SIDE // CELL, CELL, -1, CELL).mean((1, 3))
        seen, answers = thing + (1 - hidden) * seen, answers + shares * (front.answer - answers)
    cells = (ANSWERS, _SIDE // CELL, _SIDE // CELL)
    return _developed(rng, seen.clip(0, 1) ** (1 / power)), np.broadcast_to(answers, cells)


def spotter_loss(network: Spotter, scenes: Scenes, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    pictures, answers = zip(*(_lesson(rng, scenes) for _ in range(_PICTURES)), strict=True)
    logits = network(torch.from_numpy(np.array(pictures, np.float32)))
    return "spotter", functional.cross_entropy(logits, torch.from_numpy(np.array(answers, np.float32)))
