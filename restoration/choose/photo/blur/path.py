"""A rolling shake as one smooth path of poses, fitted to the picture's local spectra from many starts.

A path is (terms, 3): the cosine series in time of its shifts down and right, and of its roll as pixels at `_ARM`.
"""

import math

import numpy as np
import torch
from torch import Tensor

from restoration import progress
from restoration.choose.photo.blur.local_spectra import WINDOW, LocalSpectra
from restoration.choose.photo.blur.poses import Shake
from restoration.psf.shapes import Array

LONGEST_PATH = WINDOW // 2
_TERMS, _DECAY, _ARM = 6, 1.5, 300
_INSTANTS, _DRAWN_INSTANTS = 24, 256
_RANDOM_STARTS, _USUAL_SIZE = 48, 4.0
_NEAR_STARTS, _DRAWS, _POSES = 16, 300, 200  # Those of the draws that lie nearest to so many of the rough poses.
# Each round's highest frequency, steps and rate; the paths that it keeps; and the strays that each of those then gets.
_ROUNDS = ((0.16, 35, 0.9, 14, 0), (0.25, 25, 0.5, 3, 3), (0.25, 30, 0.8, 2, 0), (0.25, 25, 0.2, 1, 0))
_STRAYING, _RIDGE = 1.2, 0.02


def _poses(paths: Tensor, instants: int = _INSTANTS) -> Tensor:
    times, orders = (torch.arange(instants) + 0.5) / instants, torch.arange(1.0, _TERMS + 1)
    return (math.pi * times[:, None] * orders).cos() / orders**_DECAY @ paths


def _shifts(poses: Tensor, places: Tensor) -> Tensor:
    """By path, place and instant."""
    turned = places.flip(1) * torch.tensor([-1, 1]) / _ARM
    return poses[:, None, :, :2] + poses[:, None, :, 2:] * turned[:, None]


def _starts_near(rough: Shake, generator: torch.Generator) -> Tensor:
    """Paths that have the spread of the rough shake's poses, and pass near them."""
    drawn = torch.multinomial(torch.tensor(rough.weights).flatten(), _POSES, True, generator=generator)
    roll, down, right = np.unravel_index(drawn.numpy(), rough.weights.shape)
    cloud = torch.tensor(np.stack([down, right, _ARM * rough.rolls[roll]], 1), dtype=torch.float32)
    cloud -= cloud.mean(0)

    def spread(points: Tensor) -> Tensor:
        return torch.linalg.cholesky(points.mT @ points / points.shape[-2] + 1e-3 * torch.eye(3))

    paths = torch.randn(_DRAWS, _TERMS, 3, generator=generator)
    paths = paths @ spread(_poses(paths)).inverse().mT @ spread(cloud).T
    gaps = torch.cdist(_poses(paths), cloud.expand(_DRAWS, -1, -1)).square()
    return paths[(gaps.amin(1).mean(1) + gaps.amin(2).mean(1)).argsort()[:_NEAR_STARTS]]


def _descended(paths: Tensor, spectra: LocalSpectra, steps: int, rate: float) -> Tensor:
    """By Adam, the best first. Torch's own would take longer to import than this takes to run."""
    mean, square = torch.zeros_like(paths), torch.zeros_like(paths)
    for step in range(1, steps + 1):
        progress.listener().check()
        misfits = spectra.misfits(_shifts(_poses(paths.requires_grad_()), spectra.places))
        slope = torch.autograd.grad(misfits.sum() + _RIDGE * paths.square().sum(), paths)[0]
        mean, square = mean.lerp(slope, 0.2), square.lerp(slope.square(), 0.05)
        paths = paths.detach() - rate * mean / (1 - 0.8**step) / ((square / (1 - 0.95**step)).sqrt() + 1e-8)
    return paths[misfits.argsort()]


def _drawn(path: Tensor, places: Array) -> Array:
    shifts = _shifts(_poses(path[None], _DRAWN_INSTANTS), torch.tensor(places, dtype=torch.float32))[0]
    reach = math.ceil(shifts.abs().max())
    down, right = (1 - (shifts[..., None] - torch.arange(-reach, reach + 1)).abs()).clamp(min=0).unbind(2)
    return (down.mT @ right).double().numpy()


def path_psfs(plane: Tensor, rough: Shake, places: Array) -> Array:
    """At these (down, right) offsets from the centre. They may all be mirrored, which no spectrum shows."""
    with torch.inference_mode(False), torch.enable_grad(), torch.device("cpu"), torch.autocast("cpu", enabled=False):
        generator, plane = torch.Generator().manual_seed(0), plane.cpu().float().clone()
        random = _USUAL_SIZE * torch.randn(_RANDOM_STARTS, _TERMS, 3, generator=generator)
        paths = torch.cat([random, _starts_near(rough, generator)])
        for done, (highest, steps, rate, kept, strays) in enumerate(_ROUNDS):
            progress.advance("finding the path", done, len(_ROUNDS))
            paths = _descended(paths, LocalSpectra(plane, highest), steps, rate)[:kept]
            nudges = torch.randn(strays * kept, _TERMS, 3, generator=generator) * torch.arange(1, _TERMS + 1)[:, None]
            paths = torch.cat([paths, paths.repeat(strays, 1, 1) + _STRAYING * nudges])
        return _drawn(paths[0], places)
