"""Camera shake of any shape and up to about 40 pixels long; and the refinement of any shake's kernel."""

from restoration.blind.evidence.blur_map import CERTAIN
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.kernel_shape import estimated_psf, extent, squared, thinned, without_echoes
from restoration.blind.fitting.pyramid import informative_part, short_kernel
from restoration.blind.fitting.refinement import fitted_to_restoration, fitted_to_texture
from restoration.blind.records import Hypothesis, Kind, Scores
from restoration.blind.trials import restore_plane
from restoration.learned.blur_classifier import REACH
from restoration.psf.shapes import Array


def applies(evidence: Evidence) -> bool:
    """Return True unless the blur map is certain of defocus."""
    return evidence.defocus_probability < CERTAIN


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernel that a coarse-to-fine search finds in a narrow window."""
    return shake_hypotheses(evidence, short_kernel(evidence.grey, evidence.request.backend))


def shake_hypotheses(evidence: Evidence, kernel: Array) -> list[Hypothesis]:
    """Return the hypothesis of a fitted kernel, or none for a long one in a defocused photo, which is spurious."""
    shake = _hypothesis(evidence, kernel)
    return [] if evidence.is_clearly_defocused and shake.psf.length > REACH else [shake]


def refine(evidence: Evidence, start: Hypothesis) -> Hypothesis:
    """Return the hypothesis with its kernel refined by edges and by texture in turn, as their errors differ."""

    def fitted_to_edges(kernel: Array) -> Array:
        part, kernel = informative_part(evidence.grey, len(kernel)), squared(kernel)
        restored = restore_plane(evidence, part.values, estimated_psf(kernel))
        return fitted_to_restoration(kernel, part, restored, evidence.request.backend)

    kernel = fitted_to_texture(thinned(fitted_to_edges(start.psf.centred())), evidence.grey)
    return _hypothesis(evidence, fitted_to_edges(kernel))


def without_scene_echoes(evidence: Evidence, hypothesis: Hypothesis) -> Hypothesis:
    """Return the hypothesis without the islands that the scene's repeats have left in its kernel, if it is a shake."""
    if hypothesis.kind is not Kind.SHAKE:
        return hypothesis
    return _hypothesis(evidence, without_echoes(squared(hypothesis.psf.centred())))


def _hypothesis(evidence: Evidence, kernel: Array) -> Hypothesis:
    name = "irregular defocus" if evidence.is_out_of_focus else "camera shake"
    description = f"{name} of about {evidence.reduction * extent(kernel)} pixels"
    return Hypothesis(estimated_psf(kernel), Kind.SHAKE, description)
