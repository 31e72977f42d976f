"""Camera shake on a document, which sparse ink shows better than edges or the spectrum do (Pan et al., 2014)."""

from restoration.blind.estimators import camera_shake
from restoration.blind.evidence.grey import GreyImage, known_pixels
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.pyramid import text_kernel
from restoration.blind.records import Hypothesis, Scores


def applies(evidence: Evidence) -> bool:
    """Return whether the picture is a document that may be shaken."""
    return evidence.text is not None and camera_shake.applies(evidence)


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernel that is fitted to the text layer."""
    assert evidence.text is not None
    text = GreyImage(evidence.text, known_pixels(evidence.crop))
    return camera_shake.shake_hypotheses(evidence, text_kernel(text, evidence.request.backend))
