"""Uniform defocus, as a disk or a Gaussian. The blur map gives its size, and the spectrum's rings refine a disk."""

import numpy as np

from restoration.blind.constants import LARGE_AREA
from restoration.blind.evidence.blur_classes import pooled_with_similar
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fitting.spectral import fit_disk
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.learned.blur_classifier import DISK_RADII, DISKS, GAUSSIAN_SIGMAS, GAUSSIANS
from restoration.psf.shapes import Array, disk, gaussian

_WORTH_A_TRIAL = 0.15  # Fraction of the probability of defocus. A shape with less is not tried, to save time.


def applies(evidence: Evidence) -> bool:
    """Return whether the blur map shows unwanted defocus over much of the frame."""
    return evidence.map.area(evidence.map.is_defocus & evidence.unwanted_blur) > LARGE_AREA


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return a disk, a Gaussian or both, as far as the blur map finds them likely."""
    assert evidence.spectrum is not None
    blurs = evidence.map
    probabilities = np.average(blurs.classified[blurs.is_defocus], 0, blurs.known[blurs.is_defocus])
    least = _WORTH_A_TRIAL * (probabilities[DISKS].sum() + probabilities[GAUSSIANS].sum())
    found = []
    if probabilities[DISKS].sum() > least:
        radius = fit_disk(evidence.spectrum, evidence.map_scale * _typical_size(probabilities, DISKS, DISK_RADII))
        description = f"defocus (disk:{evidence.reduction * radius:g})"
        found.append(Hypothesis(estimated_psf(disk(radius)), Kind.DEFOCUS, description))
    if probabilities[GAUSSIANS].sum() > least:
        sigma = evidence.map_scale * _typical_size(probabilities, GAUSSIANS, GAUSSIAN_SIGMAS)
        description = f"the blur of a soft lens (gaussian:{evidence.reduction * sigma:.3g})"
        found.append(Hypothesis(estimated_psf(gaussian(sigma)), Kind.DEFOCUS, description))
    return found


def _typical_size(probabilities: Array, kind: slice, sizes: Array) -> float:
    """Return the mean size of the classes of that kind that lie around its most probable one."""
    return float(np.average(sizes, weights=probabilities[kind] * pooled_with_similar(probabilities)[kind] ** 4))
