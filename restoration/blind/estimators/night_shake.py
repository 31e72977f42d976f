"""Camera shake in a night scene. It is fitted in linear values, because light streaks look sharp in encoded ones."""

from restoration.blind.estimators import camera_shake
from restoration.blind.evidence.grey import linear_grey
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.pyramid import medium_kernel
from restoration.blind.records import Hypothesis, Scores


def applies(evidence: Evidence) -> bool:
    """Return whether the picture is a night scene that may be shaken."""
    return evidence.text is None and evidence.is_night and camera_shake.applies(evidence)


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernel that is fitted to the linear values away from the highlights."""
    return camera_shake.shake_hypotheses(evidence, medium_kernel(linear_grey(evidence.crop), evidence.request.backend))
