"""A straight motion at constant speed, found from the dark stripes that it leaves in the power spectrum."""

from torch import Tensor

from restoration.arrays.crops import ANALYSIS_PIXELS, informative_crop
from restoration.blind.evidence.grey import encoded_grey
from restoration.blind.evidence.scene import Evidence
from restoration.blind.evidence.spectrum import spectrum_of
from restoration.blind.fitting.kernel_shape import estimated_psf
from restoration.blind.fitting.pyramid import long_kernel_from_spot, short_kernel
from restoration.blind.fitting.spectral import fit_line
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.errors import warn
from restoration.psf.shapes import motion

_STRAIGHT = 0.7  # Fraction of a free kernel's support. A line with less is only one part of a curved shake.


def applies(evidence: Evidence) -> bool:
    """Return True unless the picture is clearly defocused."""
    return not evidence.is_clearly_defocused


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the line whose stripes the spectrum shows, if there is one."""
    line = evidence.spectrum and fit_line(evidence.spectrum)
    return [_hypothesis(*line, evidence.reduction)] if line else []


def find_only_line(image: Tensor, can_clip: bool, backend: str) -> Hypothesis | None:
    """Return the line for `psf="motion:auto"`, or warn and return None if the blur is not a straight motion."""
    grey = encoded_grey(informative_crop(image, (1, 1, 1), ANALYSIS_PIXELS), can_clip)
    spectrum = spectrum_of(grey.values)
    if spectrum is None or (line := fit_line(spectrum)) is None:
        warn("no straight motion blur was found, so the image is only denoised; give the PSF if you know it")
        return None
    shakes = long_kernel_from_spot(grey, backend).at_full_size(grey, backend), short_kernel(grey, backend)
    if spectrum.support(motion(*line)) < _STRAIGHT * max(map(spectrum.support, shakes)):
        warn("no straight motion blur was found: the blur is a curved shake, which --psf auto finds")
        return None
    return _hypothesis(*line, reduction=1)


def _hypothesis(length: float, degrees: float, reduction: int) -> Hypothesis:
    description = f"straight motion blur of {reduction * length:g} pixels at {degrees:g}°"
    psf = estimated_psf(motion(length, degrees))
    return Hypothesis(psf, Kind.PARAMETRIC, description, motion=(reduction * length, degrees))
