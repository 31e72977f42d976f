"""Uniform defocus. The blur map gives its size, and the dark rings of the spectrum give the aperture's shape."""

from dataclasses import replace

import numpy as np

from restoration.blind.constants import LARGE_AREA
from restoration.blind.evidence.blur_classes import pooled_with_similar
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.aperture import fit_aperture
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fitting.spectral import fit_disk
from restoration.blind.records import Hypothesis, Kind, Scores, Transfer
from restoration.blind.settings.transfer import transfers_to_fit
from restoration.learned.blur_classifier import DISK_RADII, DISKS, GAUSSIAN_SIGMAS, GAUSSIANS
from restoration.psf.kernel import Psf
from restoration.psf.shapes import Array, disk, gaussian

_WORTH_A_TRIAL = 0.15  # Fraction of the probability of defocus. A shape with less is not tried, to save time.
_WELL_FITTED = 4  # Pixels of radius. Beyond it, more of a real aperture's flaws show, so its error grows in proportion.
_LENS_SHARE = 0.92  # Fraction of the Gaussian's σ that the classifier reads. The rest is the scene's own softness.


def applies(evidence: Evidence) -> bool:
    """Return whether the blur map shows unwanted defocus over much of the frame."""
    return evidence.map.area(evidence.map.is_defocus & evidence.unwanted_blur) > LARGE_AREA


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return a real aperture, an ideal disk and a Gaussian, as far as the blur map finds them likely."""
    assert evidence.spectrum is not None
    blurs = evidence.map
    probabilities = np.average(blurs.classified[blurs.is_defocus], 0, blurs.known[blurs.is_defocus])
    least = _WORTH_A_TRIAL * (probabilities[DISKS].sum() + probabilities[GAUSSIANS].sum())
    found = []
    if probabilities[DISKS].sum() > least:
        radius = fit_disk(evidence.spectrum, evidence.map_scale * typical_size(probabilities, DISKS, DISK_RADII))
        transfers = transfers_to_fit(evidence.plan, evidence.request)
        found += [_real_aperture(evidence, radius, gamma) for gamma in transfers if gamma is not None]
        description = f"defocus (disk:{evidence.reduction * radius:g})"
        has_ideal_rings = evidence.spectrum.support(ideal := disk(radius)) > 0
        psf = estimated_psf(ideal) if has_ideal_rings else _with_flaws(ideal, radius)
        found.append(Hypothesis(psf, Kind.DEFOCUS, description))
    if probabilities[GAUSSIANS].sum() > least:
        sigma = _LENS_SHARE * evidence.map_scale * typical_size(probabilities, GAUSSIANS, GAUSSIAN_SIGMAS)
        description = f"the blur of a soft lens (gaussian:{evidence.reduction * sigma:.3g})"
        found.append(Hypothesis(estimated_psf(gaussian(sigma)), Kind.DEFOCUS, description))
    return found


def _real_aperture(evidence: Evidence, radius: float, gamma: str | float) -> Hypothesis:
    """Return the aperture near that radius that fits the linear values, which are what a real lens blurs."""
    psf = _with_flaws(fit_aperture(radius, evidence.grey_under(gamma)), radius)
    description = f"defocus of about {2 * evidence.reduction * radius:.0f} pixels across"
    return Hypothesis(psf, Kind.DEFOCUS, description, gamma=gamma, transfer=Transfer.KEEP)


def _with_flaws(kernel: Array, radius: float) -> Psf:
    """Return the PSF with the error that the flaws of a real aperture of that radius cause."""
    psf = estimated_psf(kernel)
    return replace(psf, error=psf.error * max(radius / _WELL_FITTED, 1))


def typical_size(probabilities: Array, kind: slice, sizes: Array) -> float:
    """Return the mean size of the classes of that kind that lie around its most probable one."""
    return float(np.average(sizes, weights=probabilities[kind] * pooled_with_similar(probabilities)[kind] ** 4))
