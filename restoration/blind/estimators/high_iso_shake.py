"""Camera shake in a noisy photo, fitted to linear values.

Without noise, refinement corrects a kernel that was fitted to encoded values. Under noise it cannot, so this second
kernel competes with that of `camera_shake`. Bright edges rule it, where the other follows all edges alike.
"""

from restoration.blind.estimators import camera_shake
from restoration.blind.evidence.grey import linear_grey
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.pyramid import short_kernel
from restoration.blind.records import Hypothesis, Scores


def applies(evidence: Evidence) -> bool:
    """Return whether the picture was taken at a high ISO and may be shaken."""
    return evidence.plan.sensor.is_high_iso and evidence.can_clip and camera_shake.applies(evidence)


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernel that a coarse-to-fine search finds in the linear values."""
    return camera_shake.shake_hypotheses(evidence, short_kernel(linear_grey(evidence.crop), evidence.request.backend))
