"""The blur map itself as a PSF field: straight motion or defocus that varies over the frame, as with depth."""

import numpy as np

from restoration.blind.constants import LARGE_AREA
from restoration.blind.evidence.blur_classes import class_lengths, field_of_classes, likeliest
from restoration.blind.evidence.scene import Evidence
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.learned.blur_classifier import LINES, SHARP


def applies(evidence: Evidence) -> bool:
    """Return whether the map shows unwanted blur over much of the frame, or detects it at any one node.

    The blur must be more than slight. Otherwise the map shows mostly how the scene's own softness varies.
    """
    if not evidence.has_clear_blur:
        return False
    blurs, unwanted = evidence.map, evidence.unwanted_blur
    return bool((unwanted & blurs.is_detected).any()) or blurs.area(unwanted) >= LARGE_AREA


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the map's field, in which nodes without unwanted blur are sharp, unless one kernel explains the frame."""
    blurs, unwanted = evidence.map, evidence.unwanted_blur
    if scores.winner and scores.winner.kind is Kind.DEFOCUS and blurs.is_uniform_defocus:
        return []
    has_moved = (blurs.is_motion & unwanted).sum() >= unwanted.sum() / 2
    probabilities, winners = blurs.probabilities, blurs.winners
    if not has_moved:  # A motion that curves can look round, but a line in a defocused photo is a misreading.
        probabilities = probabilities.copy()
        probabilities[..., LINES] = 0
        winners = likeliest(probabilities)
    field = field_of_classes(probabilities, np.where(unwanted, winners, SHARP), evidence.map_scale)
    name = "motion blur" if has_moved else "defocus"
    longest = blurs.reduction * np.quantile(class_lengths()[winners[unwanted]], 0.95)
    return [Hypothesis(field, Kind.MAP, f"{name} that varies over the frame, of up to {longest:.0f} pixels")]
