"""Arithmetic on the blur classifier's output: probabilities whose last axis runs over its classes."""

import functools
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from restoration.blind.constants import KERNEL_ERROR
from restoration.learned import blur_classifier as classes
from restoration.learned.blur_classifier import DISKS, GAUSSIANS, LINES, REACH, SHARP
from restoration.psf import shapes
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array

_SIMILAR_CLASSES = 1.5  # Steps of the class grid. Classes that lie this close stand for much the same blur.
_AVERAGED_CLASSES = 8  # Count. A node's kernel is the mean of this many, which are the winner and its neighbours.


def on_full_plane(motions: Array) -> Array:
    """Return values for the motion classes on a square grid of (down, right) vectors, which includes their reverses."""
    half = motions.reshape(*motions.shape[:-1], REACH + 1, 2 * REACH + 1)
    return np.concatenate([half[..., :0:-1, ::-1], half], -2)


def pooled_with_similar(probabilities: Array) -> Array:
    """Return, for each class, the probability of that class or of one much like it."""
    plane = on_full_plane(probabilities[..., LINES])
    plane[..., REACH, :] += plane[..., REACH, ::-1].copy()
    bell = np.exp(-0.5 * (np.arange(-4, 5) / _SIMILAR_CLASSES) ** 2)
    for axis in (-1, -2):
        plane = ndimage.correlate1d(plane, bell, axis, mode="constant")
    pooled = probabilities.copy()
    pooled[..., LINES] = plane[..., REACH:, :].reshape(*probabilities.shape[:-1], -1)
    for kind in (DISKS, GAUSSIANS):
        pooled[..., kind] = ndimage.correlate1d(probabilities[..., kind], bell, -1, mode="constant")
    return pooled


def likeliest(probabilities: Array) -> np.ndarray:
    """Return the most probable class, counting the probability of those much like it."""
    return (pooled_with_similar(probabilities) * probabilities**0.1).argmax(-1)


def class_lengths() -> Array:
    """Return how many pixels across each class's blur is."""
    others = 2 * classes.DISK_RADII, 4 * classes.GAUSSIAN_SIGMAS, [0, 2 * REACH]
    return np.concatenate([np.hypot(*classes.MOTIONS.T), *others])


def field_of_classes(probabilities: Array, winners: np.ndarray, scale: float) -> Field:
    """Return a PSF field with each node's winning class as its kernel, enlarged by `scale`.

    The classes only approximate a real blur, so the field has twice the error of a fitted kernel.
    """
    kernels = [_mean_kernel(probabilities[node], int(winners[node]), scale) for node in np.ndindex(*winners.shape)]
    side = max(map(len, kernels))
    nodes = np.reshape([_padded(kernel, side) for kernel in kernels], (*winners.shape, side, side))
    return replace(as_field(PsfField(nodes)), error=2 * KERNEL_ERROR, is_estimated=True)


def _mean_kernel(probabilities: Array, winner: int, scale: float) -> Array:
    """Return the mean of the likely kernels near the winner. Its spectrum has shallower zeros, so it rings less."""
    weights = probabilities * _likeness_to(winner)
    heaviest = np.argsort(-weights)[:_AVERAGED_CLASSES]
    chosen = [index for index in heaviest if weights[index] > 0.05 * weights.max()] or [winner]
    kernels = [_kernel_of_class(index, scale) for index in chosen]
    side = max(map(len, kernels))
    pairs = zip(chosen, kernels, strict=True)
    total = sum((weights[index] or 1) * _padded(kernel, side) / kernel.sum() for index, kernel in pairs)
    return np.asarray(total / np.sum(total))


@functools.lru_cache(maxsize=256)
def _likeness_to(index: int) -> Array:
    """Return a weight for each class, which falls slowly with its distance from this one."""
    return pooled_with_similar(np.eye(1, classes.CLASS_COUNT, index)[0]) ** 0.25


@functools.lru_cache(maxsize=256)
def _kernel_of_class(index: int, scale: float) -> Array:
    if index < LINES.stop:
        down, right = classes.MOTIONS[index]
        return shapes.motion(scale * math.hypot(down, right), math.degrees(math.atan2(-down, right)))
    if index < DISKS.stop:
        return shapes.disk(scale * classes.DISK_RADII[index - DISKS.start])
    if index < SHARP:
        return shapes.gaussian(scale * classes.GAUSSIAN_SIGMAS[index - GAUSSIANS.start])
    return np.ones((1, 1))


def _padded(kernel: Array, side: int) -> Array:
    padded, rim = np.zeros((side, side)), (side - len(kernel)) // 2
    padded[rim : side - rim, rim : side - rim] = kernel  # `np.pad` takes ten times as long on so small an array.
    return padded
