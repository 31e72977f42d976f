"""A coarse map of the local blur. The blur classifier labels a window at each node, and neighbouring nodes vote."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage, optimize
from torch import Tensor
from torch.nn import functional

from restoration import progress
from restoration.arrays.transfers import uploaded
from restoration.blind.budget import OVERVIEW_PIXELS, reduction_to
from restoration.blind.constants import MOST_OF_AREA, NEARLY_WHOLE_AREA, NOTICEABLE_AREA, SMALL_AREA, TINY
from restoration.blind.evidence.blur_classes import class_lengths, likeliest, pooled_with_similar
from restoration.learned.blur_classifier import DISKS, LINES, REACH, SHARP, TOO_LONG, WINDOW, BlurClassifier
from restoration.learned.weights import trained
from restoration.psf.shapes import Array

LIKELY = 0.4  # Probability. Among some two thousand classes, this much on one blur is a real detection.
CERTAIN = 0.8  # Probability. One node that is this sure is believed on its own.
MIN_VOTE = 0.02  # Probability. Every class gets this vote, so that one dissenting node cannot rule a class out.
_FRAME_VOTE = 0.3  # Weight of the whole frame's vote, against 1 for the eight neighbours: blur is often uniform.
_SHARP_VOTE = 0.25  # Weight of a vote for "sharp". It counts less, because a blank window looks sharp under any blur.
_NODE_SPACING = 56  # Pixels, at least. Closer windows would overlap so far that they add nothing.
_MIN_SIDE = 110  # Pixels. A smaller picture leaves too much of a window empty, so none is reduced below this.
_MAX_NODES = 260  # Count. It bounds the classifier's time on a large picture.
_PREVIEW_NODES = 48  # Count. So few suffice to see whether a large picture is worth mapping at a finer scale.
FADE = 12  # Pixels. An edge of the data fades out over this distance, so that it does not pass for sharp detail.
_SIZE_ERROR = 2  # Pixels. The classifier reads a diameter to about this accuracy.
_SAME_SIZE = 1.5  # Ratio. Defocus whose size varies by less than this over the frame counts as one kernel.


@dataclass(frozen=True, eq=False)
class BlurMap:
    """The blur at (rows, columns) nodes, which are evenly spaced from the photo's first pixel to its last."""

    reduction: int  # The classifier saw the photo at 1/reduction of its size. `lengths` are in those pixels.
    plane: Tensor  # The (height, width) grey picture that it saw.
    classified: Array  # (rows, columns, classes): each window's probabilities, before the vote.
    too_long: Array  # Each window's probability of a blur that is longer than any class.
    known: Array  # How much of each window's centre is not missing, relative to the most complete window.
    structure: Array  # How much coarse detail each window's centre has.
    looked_short: bool = False  # Whether a coarser map found a motion within the classifier's reach in most nodes.

    @cached_property
    def probabilities(self) -> Array:
        """Return each node's probabilities after two rounds of voting by its neighbours and by the whole frame."""
        voted = self.classified
        for _ in range(2):
            votes = pooled_with_similar(voted) * self.known[..., None].astype(voted.dtype)
            votes[..., SHARP] *= _SHARP_VOTE
            neighbours = (9 * ndimage.uniform_filter(votes, (3, 3, 1), mode="mirror") - votes).clip(0) / 8
            voted = self.classified * (MIN_VOTE + neighbours + _FRAME_VOTE * votes.mean((0, 1)))
            voted /= voted.sum(-1, keepdims=True)
        return voted

    @cached_property
    def winners(self) -> np.ndarray:
        """Return each node's most probable class."""
        return likeliest(self.probabilities)

    @cached_property
    def certainty(self) -> Array:
        """Return the probability that each window itself gives to its winner, or to a blur much like it."""
        own = np.take_along_axis(pooled_with_similar(self.classified), self.winners[..., None], -1)[..., 0]
        return own * self.known

    @property
    def is_motion(self) -> np.ndarray:
        """Return the nodes whose winner is a linear motion."""
        return self.winners < LINES.stop

    @property
    def is_defocus(self) -> np.ndarray:
        """Return the nodes whose winner is a disk or a Gaussian."""
        return (self.winners >= DISKS.start) & (self.winners < SHARP)

    @property
    def is_sharp(self) -> np.ndarray:
        """Return the nodes whose winner is no blur."""
        return self.winners == SHARP

    @property
    def is_detected(self) -> np.ndarray:
        """Return the nodes whose own window finds their winner likely."""
        return self.certainty > LIKELY

    @property
    def has_sharp_windows(self) -> bool:
        """Return whether more windows are certainly sharp than stray errors would explain."""
        return self.area(self.is_sharp & (self.certainty > CERTAIN)) > SMALL_AREA

    @property
    def lengths(self) -> Array:
        """Return how many of the map's pixels across each node's blur is."""
        return class_lengths()[self.winners]

    def area(self, nodes: np.ndarray) -> float:
        """Return the fraction of the known pixels that these nodes cover, or the mean of a value at each node."""
        return float(np.average(nodes, weights=self.known))

    def coverage(self, nodes: np.ndarray) -> float:
        """Return the nodes' fraction of the area or of the detail, whichever is larger: empty sky shows no blur."""
        return max(self.area(nodes), float(np.average(nodes, weights=self.structure)))

    @property
    def is_inconclusive(self) -> bool:
        """Return whether most of the detail fits none of the classes, as happens under a curved camera shake."""
        return bool(np.average(self.certainty < LIKELY * self.known, weights=self.structure) > 0.6)

    @property
    def is_surely_short(self) -> bool:
        """Return whether the classifier recognises most of the blur at full size, which a long shake would prevent."""
        is_recognised = self.reduction == 1 and not self.is_inconclusive and self.area(self.too_long) < NOTICEABLE_AREA
        return is_recognised or self.looked_short

    @property
    def is_uniform_defocus(self) -> bool:
        """Return whether defocus of much the same size covers the frame."""
        if self.coverage(self.is_defocus) < NEARLY_WHOLE_AREA:
            return False
        short, long = np.quantile(self.lengths[self.is_defocus & (self.known > TINY)], (0.15, 0.85))
        return bool(long < _SAME_SIZE * short + _SIZE_ERROR)

    @property
    def is_tilted_plane(self) -> bool:
        """Return whether the blur grows in proportion to the distance from one line, as it does on a flat subject."""
        down, across = (
            one.ravel() for one in np.meshgrid(*(np.linspace(-1, 1, n) for n in self.known.shape), indexing="ij")
        )
        weights, lengths = np.sqrt(self.structure / self.structure.sum()).ravel(), self.lengths.ravel()

        def misfits(plane: Array) -> Array:
            return weights * (np.abs(plane[0] + plane[1] * down + plane[2] * across) - lengths)

        # The line in focus may lie outside the frame, or run across it or down it. Each case gets its own start.
        starts = np.eye(3) * lengths.mean() + TINY
        return any(np.linalg.norm(optimize.least_squares(misfits, start).fun) < _SIZE_ERROR for start in starts)


def map_blur(plane: Tensor, known: Tensor) -> BlurMap:
    """Return the blur map of a (height, width) grey picture on [0, 1], at the scale at which its blur shows best.

    `known` is 0 where a pixel is missing. A large picture is previewed with few nodes at a reduced size first, since
    its blur is seldom short. It gets all of its nodes only at the final scale, and only if there is a blur to map.
    """
    first = reduction_to(plane.numel(), OVERVIEW_PIXELS)
    if first == 1:
        return _at_coarser_scale(classify_windows(plane, known, 1), plane, known, _MAX_NODES)
    overview = _at_coarser_scale(classify_windows(plane, known, first, _PREVIEW_NODES), plane, known, _PREVIEW_NODES)
    preview = _at_finer_scale(overview, plane, known) if overview.reduction == first else overview
    if preview is not overview and not _is_worth_mapping(overview, preview):
        return preview
    return replace(classify_windows(plane, known, preview.reduction), looked_short=preview.looked_short)


def _at_coarser_scale(best: BlurMap, plane: Tensor, known: Tensor, max_nodes: int) -> BlurMap:
    """Halve the scale while the blur is too long for the classifier."""
    while min(best.plane.shape) / 2 >= _MIN_SIDE:
        is_often_too_long = best.area(best.too_long) > NOTICEABLE_AREA
        if not (is_often_too_long or best.is_inconclusive):
            break
        coarser = classify_windows(plane, known, 2 * best.reduction, max_nodes)
        is_long = is_often_too_long or np.median(coarser.lengths) > REACH / 2
        if not is_long or (coarser.certainty * ~coarser.is_sharp).mean() <= best.certainty.mean():
            break
        best = coarser
    return best


def _at_finer_scale(best: BlurMap, plane: Tensor, known: Tensor) -> BlurMap:
    """Return a preview at a larger scale, as long as the blur would stay within the classifier's reach."""
    while best.reduction > 1 and (length := np.quantile(best.lengths * best.is_detected, 0.9)) < REACH / 2:
        is_short = best.coverage(best.is_motion & best.is_detected) > MOST_OF_AREA and best.reduction * length <= REACH
        step = 4 if 0 < length < REACH / 4 else 2  # The blur would still be short at the scale in between.
        finer = classify_windows(plane, known, max(best.reduction // step, 1), _PREVIEW_NODES)
        best = replace(finer, looked_short=bool(is_short))
    return best


def _is_worth_mapping(overview: BlurMap, preview: BlurMap) -> bool:
    """Return whether either map detects motion, or defocus with nothing sharp, and the finer one can read its blur."""
    has_motion = any((one.is_motion & one.is_detected).any() for one in (overview, preview))
    has_defocus = any((one.is_defocus & one.is_detected).any() for one in (overview, preview))
    return not preview.is_inconclusive and (has_motion or (has_defocus and not preview.has_sharp_windows))


def classify_windows(plane: Tensor, known: Tensor, reduction: int, max_nodes: int = _MAX_NODES) -> BlurMap:
    """Return the blur map of a grey picture on [0, 1], classified at 1/reduction of its size."""
    if reduction > 1:
        plane, known = (functional.avg_pool2d(one[None], reduction)[0] for one in (plane, known))
    rows, columns = _window_indices(plane, max_nodes)
    windows = _faded_windows(plane, rows, columns)
    network, logits = trained(BlurClassifier, plane.device), []
    for done, row in enumerate(windows):
        progress.advance("mapping the blur", done, len(windows))
        with torch.autocast(plane.device.type, enabled=False):
            logits.append(network(row))
    classified = torch.stack(logits).softmax(-1).cpu().numpy() + TINY
    too_long = classified[..., TOO_LONG].copy()
    classified[..., TOO_LONG] = TINY  # Such a window then takes its neighbours' class.

    centre = slice(WINDOW // 4, -WINDOW // 4)
    known_share = _gather(known, rows[:, centre], columns[:, centre]).mean((2, 3)).cpu().numpy().clip(TINY)
    known_share /= known_share.max()  # Missing pixels that are scattered evenly make no node less reliable.
    coarse = functional.avg_pool2d(windows[..., centre, centre], 8)  # Blur and noise hardly change so coarse a view.
    detail = coarse.diff(dim=2).abs().mean((2, 3)) + coarse.diff(dim=3).abs().mean((2, 3))
    return BlurMap(reduction, plane, classified, too_long, known_share, detail.cpu().numpy() * known_share + TINY)


def _window_indices(plane: Tensor, max_nodes: int) -> list[Tensor]:
    """Return the (nodes, WINDOW) pixel indices of the windows along each axis. Their outer quarters may overhang."""
    step, indices = max(_NODE_SPACING, math.sqrt(plane.numel() / max_nodes)), []
    for size in plane.shape:
        nodes, inset = np.linspace(0, size - 1, round(size / step) + 1), min(WINDOW // 4, size // 2)
        centres = nodes.clip(inset, size - 1 - inset) if len(nodes) > 1 else np.array([size / 2])
        pixels = centres.round().astype(int)[:, None] + np.arange(WINDOW) - WINDOW // 2
        indices.append(uploaded(pixels, plane, torch.int64))
    return indices


def _gather(plane: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the (row nodes, column nodes, side, side) windows at these indices, repeating the frame's edge."""
    rows, columns = rows.clamp(0, plane.shape[0] - 1), columns.clamp(0, plane.shape[1] - 1)
    strips = plane.index_select(0, rows.ravel()).index_select(1, columns.ravel())
    return strips.view(*rows.shape, *columns.shape).transpose(1, 2).contiguous()


def _faded_windows(plane: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return the windows at these indices, faded to the picture's mean at the edge of the frame and beyond it."""
    down, across = (
        ((torch.minimum(index, size - 1 - index) + 1) / FADE).clamp(0, 1).mul(math.pi / 2).sin().square().to(plane)
        for index, size in zip((rows, columns), plane.shape, strict=True)
    )
    mean = plane.mean()
    return _gather(plane, rows, columns).sub_(mean).mul_(down[:, None, :, None] * across[None, :, None, :]).add_(mean)
