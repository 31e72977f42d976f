"""An object that moves before a still background. The segmentation gives its outline, and the blur map its motion."""

import numpy as np
from scipy import ndimage

from restoration.blind.budget import reduction_to
from restoration.blind.constants import NOTICEABLE_AREA, SLIGHT_BLUR
from restoration.blind.evidence.blur_classes import field_of_classes, pooled_with_similar
from restoration.blind.evidence.blur_map import BlurMap
from restoration.blind.evidence.scene import Evidence
from restoration.blind.evidence.segmentation import Segmentation
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.learned.blur_classifier import LINES
from restoration.psf.field import Field
from restoration.psf.shapes import Array
from restoration.steps.still import Still

_MAX_PIXELS = 2000**2  # Pixels. An outline needs finer cells than an overview has, and this still bounds the time.
_WINDOW_CORE = 3  # σ in cells. This middle of a window decides the classifier's answer.
_MOTION_SMOOTHING = 1.2  # σ in nodes. One object's motion is alike over this distance.
_MIN_PROBABILITY = 2e-3  # Probability that is added to every motion, so that one node cannot rule a motion out.


def applies(evidence: Evidence) -> bool:
    """Return whether both networks find a motion, and neither finds it all over the frame."""
    blurs = evidence.map
    is_detected = (blurs.is_motion & blurs.is_detected).any()
    if not is_detected or blurs.area(~blurs.is_motion) < NOTICEABLE_AREA or evidence.has_motion_throughout:
        return False
    return evidence.has_clear_blur or evidence.segmentation.motion_share > NOTICEABLE_AREA


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the object's motion as a field over the whole frame, with the step that protects the background."""
    cells = evidence.segment(reduction_to(evidence.image[0].numel(), _MAX_PIXELS))
    moving = cells.smoothed(cells.motion(SLIGHT_BLUR))
    field, agreement = _smooth_motion(evidence.map, node_weights(evidence.map, cells, moving), evidence.map_scale)
    # Where the classifier gives that motion less than half of its best probability, the cells may only hold fur.
    moving *= np.sqrt(_stretched((2 * agreement / agreement.max()).clip(0, 1), moving.shape))
    description = f"the blur of an object that moved by about {evidence.reduction * field.length:.0f} pixels"
    return [Hypothesis(field, Kind.OBJECT, description, steps=(Still(moving.round(2).tolist(), cells.cell),))]


def node_weights(blurs: BlurMap, cells: Segmentation, is_object: Array) -> Array:
    """Return each blur map node's weight in the vote on an object's blur. `is_object` is each cell's probability."""
    object_detail = ndimage.gaussian_filter(is_object * cells.structure, _WINDOW_CORE)
    return _stretched(object_detail, blurs.winners.shape) ** 2 + 1e-6


def _smooth_motion(blurs: BlurMap, weights: Array, scale: float) -> tuple[Field, Array]:
    """Return the smooth field of lines that best suits the weighted nodes, and each node's probability of its line."""
    lines = blurs.classified * (np.arange(blurs.classified.shape[-1]) < LINES.stop)
    similar = pooled_with_similar(lines)[..., LINES]

    def smoothed(votes: Array) -> Array:
        sigmas = _MOTION_SMOOTHING, _MOTION_SMOOTHING, 0
        return np.asarray(ndimage.gaussian_filter(votes * weights[..., None], sigmas, mode="constant"))

    winners = smoothed(np.log(similar + _MIN_PROBABILITY)).argmax(-1)
    field = field_of_classes(smoothed(lines) + 1e-20, winners, scale)
    return field, np.take_along_axis(similar, winners[..., None], -1)[..., 0]


def _stretched(grid: Array, shape: tuple[int, ...]) -> Array:
    return np.asarray(ndimage.zoom(grid, np.divide(shape, grid.shape), order=1, mode="nearest"))
