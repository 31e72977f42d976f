"""Camera shake of any shape and up to about 40 pixels long; and the refinement of any shake's kernel."""

from dataclasses import replace

from restoration.blind import selection
from restoration.blind.constants import COLLAPSED
from restoration.blind.evidence.blur_map import CERTAIN
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.kernel_shape import estimated_psf, extent, squared, thinned, without_echoes
from restoration.blind.fitting.pyramid import informative_part, short_kernel
from restoration.blind.fitting.refinement import fitted_to_restoration, fitted_to_texture
from restoration.blind.records import Hypothesis, Kind, Scores, Transfer
from restoration.blind.settings.transfer import transfers_to_fit
from restoration.blind.trials import restore_plane
from restoration.learned.blur_classifier import REACH
from restoration.psf.shapes import Array


def applies(evidence: Evidence) -> bool:
    """Return True unless the blur map is certain of defocus."""
    return evidence.defocus_probability < CERTAIN


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the kernels that a coarse-to-fine search finds in a narrow window, in encoded and in linear values.

    A camera blurs linear values. A kernel that is fitted to its encoded ones is so far off that no later step can
    correct it, or even tell that the blur was linear. So both are fitted, unless the transfer function is known.
    """
    backend, transfers = evidence.request.backend, transfers_to_fit(evidence.plan, evidence.request)
    if not transfers:
        return shake_hypotheses(evidence, short_kernel(evidence.grey, backend))
    shakes = (
        replace(shake, gamma=gamma, transfer=Transfer.KEEP)
        for gamma in transfers
        for shake in shake_hypotheses(evidence, short_kernel(evidence.grey_under(gamma), backend))
    )
    return [shake if shake.gamma is None else _made_cautious(shake) for shake in shakes]


def _made_cautious(shake: Hypothesis) -> Hypothesis:
    """Return a shake that will not be fitted to the texture: its path is thinned now, and its error counts twice."""
    psf = estimated_psf(thinned(shake.psf.centred()))
    return replace(shake, psf=replace(psf, error=2 * psf.error))


def shake_hypotheses(evidence: Evidence, kernel: Array) -> list[Hypothesis]:
    """Return the hypothesis of a fitted kernel, or none for a long one in a defocused photo, which is spurious."""
    psf, description = estimated_psf(kernel), _description(evidence, kernel)
    shake = Hypothesis(psf, Kind.SHAKE, description, transfer=Transfer.TEST_AND_REFIT)
    return [] if evidence.is_clearly_defocused and psf.length > REACH else [shake]


def refine(evidence: Evidence, start: Hypothesis) -> Hypothesis | None:
    """Return the shake with its kernel refined, or None if that cannot be done.

    The noise of a high ISO has buried the detail that refinement reads, and a document's kernel has a better prior.
    """
    if evidence.text is not None or evidence.plan.sensor.is_high_iso:
        return None
    kernel = _fitted_to_edges(evidence, start, start.psf.centred())
    # Edges and texture err in different ways. The fit to texture needs noise that is equally strong everywhere, which
    # in linear values it is not.
    if start.gamma is None:
        kernel = _fitted_to_edges(evidence, start, fitted_to_texture(thinned(kernel), evidence.grey))
    refined = replace(_with_kernel(evidence, start, kernel), is_refined=True)
    return refined if refined.psf.length >= COLLAPSED * start.psf.length else None


def _fitted_to_edges(evidence: Evidence, shake: Hypothesis, kernel: Array) -> Array:
    """Return the kernel fitted again to the edges of its own restoration, in the shake's kind of values."""
    part, kernel = informative_part(evidence.grey_under(shake.gamma), len(kernel)), squared(kernel)
    # A long kernel is further off, and the fit would take the ringing of a weak prior for edges.
    error = shake.psf.error * (2 if selection.is_long(shake) else 1)
    restored = restore_plane(evidence, part.values, replace(estimated_psf(kernel), error=error))
    return fitted_to_restoration(kernel, part, restored, evidence.request.backend)


def without_scene_echoes(evidence: Evidence, hypothesis: Hypothesis) -> Hypothesis:
    """Return the hypothesis without the islands that the scene's repeats have left in its kernel, if it is a shake."""
    if hypothesis.kind is not Kind.SHAKE:
        return hypothesis
    return _with_kernel(evidence, hypothesis, without_echoes(squared(hypothesis.psf.centred())))


def _with_kernel(evidence: Evidence, shake: Hypothesis, kernel: Array) -> Hypothesis:
    psf = replace(estimated_psf(kernel), error=shake.psf.error)
    return replace(shake, psf=psf, description=_description(evidence, kernel))


def _description(evidence: Evidence, kernel: Array) -> str:
    name = "an irregular blur" if evidence.is_out_of_focus else "camera shake"
    return f"{name} of about {evidence.reduction * extent(kernel)} pixels"
