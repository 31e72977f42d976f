"""Camera shake with rotation, read from the spectra of patches. Unlike `camera_rotation`, it needs no edges."""

from dataclasses import replace

from restoration.blind import selection
from restoration.blind.budget import SPECTRUM_SIDE, TRIAL_SIDE
from restoration.blind.constants import SLIGHT_BLUR
from restoration.blind.estimators import camera_rotation
from restoration.blind.evidence.grey import grey_under, resized
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.path import fit_path
from restoration.blind.records import Hypothesis, Scores
from restoration.psf.measured import resample_psf
from restoration.psf.shapes import gaussian


def applies(evidence: Evidence) -> bool:
    """Return whether the camera may have rolled."""
    return camera_rotation.applies(evidence)


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the PSF field of the fitted path, if there is motion that no other kind of blur has explained."""
    if not camera_rotation.shows_motion(evidence, scores) or not selection.may_be_rotation(scores.tuned):
        return []
    start = camera_rotation.local_motion(scores)
    kernel, gamma = (start.psf.centred(), start.gamma) if start else (gaussian(SLIGHT_BLUR / 2), None)
    # A patch cannot resolve the zeros of a kernel that is more than half as long as its side.
    scale = min(SPECTRUM_SIDE / 2 / max(start.psf.length, 1), 1) if start else 1
    if scale * min(evidence.image.shape[2:]) <= TRIAL_SIDE:
        return []
    grey = grey_under(gamma, resized(evidence.image, scale), evidence.can_clip)
    field = fit_path(grey, resample_psf(kernel, [1 / scale] * 2), scale * evidence.crop_centre)
    if field is None:
        return []
    return [replace(camera_rotation.rotation_hypothesis(evidence, field.enlarged(1 / scale), gamma), is_refined=True)]
