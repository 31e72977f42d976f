"""A map of the local blur. The reader gives each window's chances, and its neighbours vote on them."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.choose.photo.blur.focus import has_crisp_part
from restoration.choose.photo.blur.planes import shrink_to
from restoration.learned import reader
from restoration.learned.reader import DISKS, GAUSSIANS, LINES, REACH, SHARP, TOO_LONG, WINDOW, Reader
from restoration.learned.weights import trained
from restoration.psf import shapes
from restoration.psf.field import Field, PsfField, as_field
from restoration.psf.shapes import Array

_CLOSEST, _MOST_WINDOWS, _AT_ONCE = 56, 260, 16
OVERVIEW, _SMALLEST, _GLANCE = 1200**2, 110, 48  # Pixels in all, and along a side; and the windows for a first look.
_OFTEN, _MOSTLY, _SURE, _SHORT = 0.2, 0.7, 0.4, 0.45 * REACH
_INSET, _FEATHER = 40, 12  # How far inside the frame a window's centre stays; and over what the frame's edge fades.
_ALIKE = 1.5  # Answers so many steps of their grid apart stand for much the same blur.
_OWN_SAY, _FRAME_SAY, _VOTES = 0.02, 0.3, 2  # Beside the neighbours' say of 1: that of no support, and of all windows.
_BLANK_SAY = 0.25  # A blank window leans to "sharp", the commonest answer, so that is worth less as a vote.
MAP_ERROR = 0.014  # See `Psf.error`.
_UNLIKELY, _NEARLY_ALL, _SAME_SIZE = 0.1, 0.8, 1.5
_READING_ERROR, _WIDE_LENS = 2, 18  # Pixels across.
VERY_SURE, _SUBJECT = 0.8, 0.03  # Of a window's own chance; and a share of the windows.
_SIDE = 2 * REACH + 1  # Of the plane of motions.
_POOL, _STRAY_CHANCE = 1.2, 2e-3  # The σ, in nodes, over which a subject's motion is alike; and any answer's least.
_BLENDED = 8  # The likeliest answers round the winner, whose mean is the PSF.


def _windows(plane: Tensor, most: int) -> Tensor:
    """(rows, columns, WINDOW, WINDOW), round nodes that are evenly spaced from the first pixel to the last."""
    step, places, mean = max(_CLOSEST, math.sqrt(plane.numel() / most)), [], plane.mean()
    for size in plane.shape:
        nodes, inset = np.linspace(0, size - 1, round(size / step) + 1), min(_INSET, size // 2)
        centres = nodes.clip(inset, size - 1 - inset) if len(nodes) > 1 else np.array([size / 2])
        indices = centres.round().astype(int)[:, None] + np.arange(WINDOW) - WINDOW // 2
        places.append(torch.as_tensor(indices, device=plane.device))
    fades = [
        ((torch.minimum(index, size - 1 - index) + 1) / _FEATHER).clamp(0, 1).mul(math.pi / 2).sin().square().to(plane)
        for index, size in zip(places, plane.shape, strict=True)
    ]
    rows, columns = (index.clamp(0, size - 1) for index, size in zip(places, plane.shape, strict=True))
    windows = plane[rows[:, None, :, None], columns[None, :, None, :]]
    return windows.sub_(mean).mul_(fades[0][:, None, :, None] * fades[1][None, :, None, :]).add_(mean)


def _both_ways(lines: Array) -> Array:
    """On the whole plane of motions, since a line is the same both ways."""
    half = lines.reshape(*lines.shape[:-1], REACH + 1, _SIDE)
    return np.concatenate([half[..., :0:-1, ::-1], half], -2)


def _support(chances: Array) -> Array:
    """For each answer, the chance of it or of one much like it."""
    plane = _both_ways(chances[..., LINES])
    plane[..., REACH, :] += plane[..., REACH, ::-1].copy()
    bell = np.exp(-0.5 * (np.arange(-4, 5) / _ALIKE) ** 2)
    for axis in (-1, -2):
        plane = ndimage.correlate1d(plane, bell, axis, mode="constant")
    support = chances.copy()
    support[..., LINES] = plane[..., REACH:, :].reshape(*chances.shape[:-1], -1)
    for kind in (DISKS, GAUSSIANS):
        support[..., kind] = ndimage.correlate1d(chances[..., kind], bell, -1, mode="constant")
    return support


def _voted(own: Array) -> Array:
    chances = own
    for _ in range(_VOTES):
        support = _support(chances)
        support[..., SHARP] *= _BLANK_SAY
        around = (9 * ndimage.uniform_filter(support, (3, 3, 1), mode="mirror") - support).clip(0) / 8
        chances = own * (_OWN_SAY + around + _FRAME_SAY * support.mean((0, 1)))
        chances /= chances.sum(-1, keepdims=True)
    return chances


def _shape_of(answer: int, scale: float) -> Array:
    if answer < LINES.stop:
        down, right = reader.MOTIONS[answer]
        return shapes.motion(scale * math.hypot(down, right), math.degrees(math.atan2(-down, right)))
    if answer < DISKS.stop:
        return shapes.disk(scale * reader.DISK_RADII[answer - DISKS.start])
    return (
        shapes.gaussian(scale * reader.GAUSSIAN_SIGMAS[answer - GAUSSIANS.start]) if answer < SHARP else np.ones((1, 1))
    )


def _padded(psf: Array, side: int) -> Array:
    return np.pad(psf, (side - len(psf)) // 2)


def blended_psf(chances: Array, winner: int, scale: float) -> Array:
    """The mean of the likely blurs round the winner. It has shallower zeros than any one of them, so it rings less."""
    near = chances * _support(np.eye(1, len(chances), winner)[0]) ** 0.25
    answers = [answer for answer in np.argsort(-near)[:_BLENDED] if near[answer] > 0.05 * near.max()] or [winner]
    psfs = [_shape_of(answer, scale) for answer in answers]
    side = max(map(len, psfs))
    total = sum((near[answer] or 1) * _padded(psf, side) / psf.sum() for answer, psf in zip(answers, psfs, strict=True))
    return np.asarray(total / np.sum(total))


def _field(chances: Array, winners: np.ndarray, scale: float) -> Field:
    psfs = [blended_psf(chances[node], int(winners[node]), scale) for node in np.ndindex(*winners.shape)]
    side = max(map(len, psfs))
    nodes = np.reshape([_padded(psf, side) for psf in psfs], (*winners.shape, side, side))
    return replace(as_field(PsfField(nodes)), error=MAP_ERROR)


class BlurMap:
    def __init__(self, plane: Tensor, shrink: int = 1, most_windows: int = _MOST_WINDOWS) -> None:
        """Of a grey picture on [0, 1], read at a size that is `shrink` times smaller."""
        self.shrink = shrink
        self.longest = math.inf  # Of the blur, in the photo's pixels, if a coarser map was sure of it.
        plane = functional.avg_pool2d(plane[None].float(), shrink)[0]
        self._plane, windows = plane, _windows(plane, most_windows)
        # From afar, blur and noise hide little of how much a window has to show.
        coarse = functional.avg_pool2d(windows[..., _INSET:-_INSET, _INSET:-_INSET], 8)
        self._structure = (
            coarse.diff(dim=2).abs().mean((2, 3)) + coarse.diff(dim=3).abs().mean((2, 3))
        ).cpu().numpy() + 1e-9
        network, batches = trained(Reader, plane.device), windows.flatten(0, 1).split(_AT_ONCE)
        logits: list[Tensor] = []
        for batch in batches:
            progress.advance("mapping the blur", len(logits), len(batches))
            with torch.autocast(plane.device.type, enabled=False):
                logits.append(network(batch))
        self.own = torch.cat(logits).softmax(1).unflatten(0, windows.shape[:2]).cpu().numpy() + 1e-12
        self.too_long = self.own[..., TOO_LONG].copy()
        self.own[..., TOO_LONG] = 1e-12  # Such windows take their neighbours' answer.
        self.chances = _voted(self.own)

    def share(self, nodes: np.ndarray) -> float:
        """Of the frame; or of its structure, if that is more, since an empty sky looks sharp under any blur."""
        return float(max(nodes.mean(), np.average(nodes, weights=self._structure)))

    @property
    def is_puzzled(self) -> bool:
        """Whether most of the structure suits none of the reader's answers, as under a shake that curls."""
        return bool(np.average(self.certainty < _SURE, weights=self._structure) > 0.6)

    @property
    def has_subject(self) -> bool:
        """Whether something in it is surely in focus."""
        if (self.is_sharp & (self.certainty > VERY_SURE)).mean() > _SUBJECT:
            return True
        # A shake's thin path leaves crisp detail too.
        return bool(self.is_round.sum() > self.is_moved.sum()) and has_crisp_part(self._plane, self.is_one_lens)

    @cached_property
    def winners(self) -> np.ndarray:
        return (_support(self.chances) * self.chances**0.1).argmax(-1)

    @property
    def is_moved(self) -> np.ndarray:
        return self.winners < LINES.stop

    @property
    def is_round(self) -> np.ndarray:
        return (self.winners >= DISKS.start) & (self.winners < SHARP)

    @property
    def is_sharp(self) -> np.ndarray:
        return self.winners == SHARP

    @cached_property
    def certainty(self) -> Array:
        """The chance that the winner, or a blur much like it, is right, by the window's own evidence."""
        return np.take_along_axis(_support(self.own), self.winners[..., None], -1)[..., 0]

    @property
    def lengths(self) -> Array:
        """How far across each node's blur is, in the pixels that were read."""
        rest = 2 * reader.DISK_RADII, 4 * reader.GAUSSIAN_SIGMAS, [0, 2 * REACH]
        return np.concatenate([np.hypot(*reader.MOTIONS.T), *rest])[self.winners]

    @property
    def is_one_lens(self) -> bool:
        """Whether much the same round blur covers the frame."""
        if self.share(self.is_round) < _NEARLY_ALL:
            return False
        short, long = np.quantile(self.lengths[self.is_round], (0.15, 0.85))
        return bool(long < _SAME_SIZE * short + _READING_ERROR)

    @property
    def enough_shrink(self) -> int:
        """A long blur leaves no fine detail to find. Under a wide lens, only a camera's grain is left there."""
        shrink = max(self.shrink // 2, 1)
        is_wide = self.is_one_lens and self.shrink * np.median(self.lengths[self.is_round]) >= _WIDE_LENS * shrink
        return 2 * shrink if is_wide else shrink

    def usual_lenses(self) -> list[tuple[bool, float]]:
        """For each kind of round blur that is not unlikely: whether it is a disk; and its usual radius, or else σ."""
        pooled, lenses = self.own[self.is_round].mean(0), []
        for kind, sizes in ((DISKS, reader.DISK_RADII), (GAUSSIANS, reader.GAUSSIAN_SIGMAS)):
            if pooled[kind].sum() > _UNLIKELY * pooled[DISKS.start : SHARP].sum():
                near = pooled[kind] * _support(pooled)[kind] ** 4
                lenses.append((kind is DISKS, self.shrink * float(np.average(sizes, weights=near))))
        return lenses

    def rigid_motion(self) -> tuple[Array, float]:
        """The straight (down, right) motion at the centre, and the roll in radians, that suit all windows best."""
        lines, counts = np.log(_support(self.own)[..., LINES] + _OWN_SAY), self.own.shape[:2]
        padded = np.pad(_both_ways(lines.reshape(math.prod(counts), -1)), ((0, 0), *[(REACH,) * 2] * 2), "edge")
        # By window, and by what the roll adds to its motion: how well each motion at the centre suits it.
        suits = sliding_window_view(padded[:, REACH:], (REACH + 1, _SIDE), (1, 2))
        axes = [np.linspace(-0.5, 0.5, count) * size for count, size in zip(counts, self._plane.shape, strict=True)]
        turned = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)[:, ::-1] * (-1, 1)
        rolls = np.arange(-REACH, REACH + 1, 1.5) / (math.hypot(*self._plane.shape) / 2)
        added = np.rint(rolls[:, None, None] * turned).astype(int) + REACH
        scores = [suits[np.arange(len(suits)), *one.T].sum(0).ravel() for one in added]
        best_roll, best_motion = np.unravel_index(np.argmax(scores), np.shape(scores))
        return self.shrink * reader.MOTIONS[best_motion], float(rolls[best_roll])

    def field(self, wanted: np.ndarray, shrink: int = 1) -> Field:
        """For the picture at a size that is `shrink` times smaller. Nodes that are not `wanted` count as sharp."""
        return _field(self.chances, np.where(wanted, self.winners, SHARP), self.shrink / shrink)

    def one_motion(self, weights: Array, shrink: int) -> tuple[Field, Array]:
        """The smooth field of lines that suits the nodes, by their weights; and each node's own chance of its line."""
        lines = self.own * (np.arange(self.own.shape[-1]) < LINES.stop)
        support = _support(lines)[..., LINES]

        def pooled(votes: Array) -> Array:
            return np.asarray(ndimage.gaussian_filter(votes * weights[..., None], (_POOL, _POOL, 0), mode="constant"))

        winners = pooled(np.log(support + _STRAY_CHANCE)).argmax(-1)
        field = _field(pooled(lines) + 1e-20, winners, self.shrink / shrink)
        return field, np.take_along_axis(support, winners[..., None], -1)[..., 0]


def _may_be_longer(blurs: BlurMap) -> bool:
    return bool(blurs.too_long.mean() > _OFTEN or blurs.is_puzzled)


def map_blur(plane: Tensor) -> BlurMap:
    """At the size at which the blur shows best. A large picture is read small first, since its blur is seldom short."""
    shrink = shrink_to(plane, OVERVIEW)
    best = BlurMap(plane, shrink)
    while _may_be_longer(best) and min(plane.shape) // (2 * best.shrink) >= _SMALLEST:
        coarser = BlurMap(plane, 2 * best.shrink)
        is_long = best.too_long.mean() > _OFTEN or np.median(coarser.lengths) > REACH / 2
        if not is_long or (coarser.certainty * ~coarser.is_sharp).mean() <= best.certainty.mean():
            break
        best = coarser
    while 1 < best.shrink <= shrink and (length := np.quantile(best.lengths * (best.certainty > _SURE), 0.9)) < _SHORT:
        is_sharp = (best.certainty * ~best.is_sharp).max() < _SURE
        halvings = 2 if 0 < 2 * length < _SHORT else 1  # The size between would only send it on.
        longest = best.shrink * length if best.share(best.is_moved & (best.certainty > _SURE)) > _MOSTLY else math.inf
        best = BlurMap(plane, max(best.shrink >> halvings, 1), _GLANCE)
        if not is_sharp and not best.is_puzzled:
            best = BlurMap(plane, best.shrink)
        best.longest = longest
    return best
