"""The segmentation network's training loss: name the blur of each cell, in pictures of one or two layers."""

import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration.learned.blur_segmenter import CELL, CLASS_COUNT, LENGTHS, MOVED, ROUND, SHARP, BlurSegmenter
from restoration.psf.kernel import normalised
from restoration.training import damage, grey_patches
from restoration.training.grey_patches import PSF_SIDE, SCENE, SHIFT, blurred, distance_from_line, linear_patch
from restoration.training.muon import fast_precision
from restoration.training.scenes import Scenes, log_uniform

_PICTURES, _SIDE = 10, 144
_GRAPHIC_SHARE, _ENLARGED_SHARE = 0.07, 0.03
_SEEN = np.s_[..., -_SIDE:, -_SIDE:]
_BEHIND = {"none": 0.3, "line": 0.14, "shake": 0.2, "disk": 0.26, "gaussian": 0.1}
_IN_FRONT = {"none": 0.45, "line": 0.36, "shake": 0.05, "disk": 0.11, "gaussian": 0.03}


class _Blur(NamedTuple):
    psf: np.ndarray
    label: np.ndarray  # The target probability of each class, as (classes, 1, 1).


def _labelled(psf: np.ndarray, kind: slice) -> _Blur:
    """Return the PSF with its label, which the two nearest length classes share."""
    place = np.interp(math.log(max(normalised(psf).length, 1)), np.log(LENGTHS), np.arange(len(LENGTHS)))
    shares, label = np.maximum(1 - np.abs(np.arange(len(LENGTHS)) - place), 0), np.zeros(CLASS_COUNT, np.float32)
    label[SHARP], label[kind] = shares[0], shares[1:]
    return _Blur(np.pad(psf, (PSF_SIDE - len(psf)) // 2), label[:, None, None])


def _random_blur(rng: np.random.Generator, kinds: dict[str, float]) -> _Blur:
    kind = rng.choice(list(kinds), p=list(kinds.values()))
    if kind == "line":
        angle = rng.uniform(0, np.pi) if rng.random() < 0.75 else np.pi / 2 * rng.integers(2)
        motion, instants = log_uniform(rng, 3, 50) * np.array([np.sin(angle), np.cos(angle)]), rng.choice([9, 128, 128])
        return _labelled(damage.traced(damage.turned(damage.stroke(rng, instants), motion), PSF_SIDE), MOVED)
    if kind == "shake":
        return _labelled(damage.shake(rng, log_uniform(rng, 5, 60), PSF_SIDE), MOVED)
    if kind == "disk":
        return _labelled(damage.lens(rng, log_uniform(rng, 1.2, 18), damage.SIDE), ROUND)
    return _labelled(damage.gaussian(log_uniform(rng, 0.7, 5) if kind == "gaussian" else 0.1), ROUND)


def _cover(rng: np.random.Generator) -> np.ndarray:
    """Return the mask of a foreground object, whose size ranges from a speck to most of the frame."""
    if rng.random() < 0.2:
        return (distance_from_line(rng) + rng.uniform(-50, 50)).clip(0, 1)
    sheet, corners = Image.new("L", (2 * SCENE,) * 2), int(rng.choice([4, 7, 40]))
    turns = rng.uniform(0, 7) + np.linspace(0, 2 * np.pi, corners, endpoint=False)
    radii = log_uniform(rng, 10, 80) * np.exp(sum(rng.normal(0, 0.2) * np.cos(k * turns + k**2) for k in (2, 3, 5)))
    points = rng.uniform(60, 190, 2) + radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1)
    ImageDraw.Draw(sheet).polygon((2 * points).ravel().tolist(), 255)
    return np.asarray(sheet.reduce(2)) / np.float32(255)


def _with_highlights(rng: np.random.Generator, scene: np.ndarray) -> np.ndarray:
    """Return the scene darkened, with point lights. Blurred, these leave crisp streaks and disks that do not mean
    focus.
    """
    points, count = np.zeros_like(scene), int(log_uniform(rng, 2, 50))
    points[tuple(rng.integers(0, SCENE, (2, count)))] = np.exp(rng.uniform(1, 6.5, count))
    return scene * log_uniform(rng, 0.03, 0.7) + ndimage.gaussian_filter(points, rng.uniform(0.5, 1.3))


def _example(rng: np.random.Generator, scenes: Scenes) -> tuple[np.ndarray, np.ndarray]:
    """Return one picture and the labels of its cells, which may be one label for all."""
    if (draw := rng.random()) < _GRAPHIC_SHARE:
        return grey_patches.graphic_patch(rng, _SIDE), _labelled(damage.gaussian(0.1), ROUND).label
    if draw < _GRAPHIC_SHARE + _ENLARGED_SHARE:
        picture, sigma = grey_patches.enlarged_patch(rng, scenes, _SIDE)
        return picture, _labelled(damage.gaussian(sigma), ROUND).label
    power = 2.2 if rng.random() < 0.6 else 1.0
    scene, behind = linear_patch(rng, scenes, power), _random_blur(rng, _BEHIND)
    if power > 1 and rng.random() < 0.25:
        scene = _with_highlights(rng, scene)
    elif power > 1 and rng.random() < 0.2:  # A blown highlight keeps a hard edge under any blur.
        scene *= log_uniform(rng, 1, 6)
    seen, labels = blurred(scene, behind.psf)[_SEEN], behind.label
    if rng.random() < 0.55:
        cover, front = _cover(rng), _random_blur(rng, _IN_FRONT)
        thing, hidden = blurred(np.stack([cover * linear_patch(rng, scenes, power), cover]), front.psf)[_SEEN]
        # An outline has the blur of the thing in front.
        shares = np.maximum(np.roll(ndimage.maximum_filter(cover, 3), SHIFT, (0, 1))[_SEEN], (2 * hidden).clip(0, 1))
        shares = shares.reshape(_SIDE // CELL, CELL, -1, CELL).mean((1, 3))
        seen, labels = thing + (1 - hidden) * seen, labels + shares * (front.label - labels)
    encoded = seen.clip(0, 1) ** (1 / power)
    if rng.random() < 0.3:  # A steep tone curve.
        encoded = encoded + rng.uniform(0, 0.13) * np.sin(2 * np.pi * encoded - np.pi)
    return grey_patches.photographed(rng, encoded.astype(np.float32)), labels


def segmenter_loss(network: BlurSegmenter, scenes: Scenes, rng: np.random.Generator, _step: int) -> tuple[str, Tensor]:
    """Return the loss's name and the cross entropy on a fresh batch of pictures."""
    pictures, labels = zip(*(_example(rng, scenes) for _ in range(_PICTURES)), strict=True)
    with fast_precision():
        logits = network(torch.from_numpy(np.array(pictures, np.float32))[:, None]).float()
    targets = np.array([np.broadcast_to(label, logits.shape[1:]) for label in labels], np.float32)
    return "blur segmenter", functional.cross_entropy(logits, torch.from_numpy(targets))
