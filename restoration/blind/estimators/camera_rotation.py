"""Camera shake with rotation about the optical axis, whose kernel differs from one corner of the frame to another."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from restoration.blind.budget import TRIAL_SIDE
from restoration.blind.constants import KERNEL_ERROR, LARGE_AREA, SLIGHT_BLUR
from restoration.blind.evidence.blur_classes import on_full_plane, pooled_with_similar
from restoration.blind.evidence.blur_map import MIN_VOTE, BlurMap
from restoration.blind.evidence.grey import grey_under, resized
from restoration.blind.evidence.scene import Evidence
from restoration.blind.fitting.geometry import shifts_per_radian
from restoration.blind.fitting.kernel_shape import extent
from restoration.blind.fitting.poses import Poses, poses_of_kernel, poses_of_line
from restoration.blind.fitting.rotation_patches import fit_rotation_outwards
from restoration.blind.fitting.rotation_whole import fit_rotation
from restoration.blind.records import Hypothesis, Kind, Scores, Transfer
from restoration.learned.blur_classifier import LINES, MOTIONS, REACH
from restoration.psf.field import Field
from restoration.psf.kernel import Psf
from restoration.psf.measured import resample_psf
from restoration.psf.shapes import Array

_MAX_PIXELS = 560**2  # Pixels. A larger picture is reduced for the fit to the whole frame, to bound its time.
_ROLL_STEP = 1.5  # Map pixels at the picture's corner between the angles that are compared, as fine as a class is wide.
_MAX_LENGTH = 45  # Pixels. A longer shake is fitted in a reduced picture, as the poses grow with the length cubed.


def applies(evidence: Evidence) -> bool:
    """Return whether the picture is larger than a trial crop, and whether either network leaves room for motion.

    A smaller picture shows no rotation. `is_out_of_focus` needs both networks to agree, so it rules out less than the
    blur map's `is_clearly_defocused` would.
    """
    return min(evidence.image.shape[2:]) > TRIAL_SIDE and not evidence.is_out_of_focus


def propose(evidence: Evidence, scores: Scores) -> list[Hypothesis]:
    """Return the PSF field of the fitted camera poses, if there is a sign of motion and the fit finds a rotation."""
    if not shows_motion(evidence, scores):
        return []
    start = local_motion(scores)
    local, gamma = (start.psf, start.gamma) if start else (None, None)
    scale = min(_MAX_LENGTH / max(local.length, 1), 1) if local else 1
    if local and scale * min(evidence.image.shape[2:]) > 4 * TRIAL_SIDE:  # There is room for patches to move outwards.
        field = _from_patches(evidence, local, scale, gamma)
    else:
        field = _from_whole_frame(evidence, scores.winner and (start or scores.winner), gamma)
    return [] if field is None else [rotation_hypothesis(evidence, field, gamma)]


def shows_motion(evidence: Evidence, scores: Scores) -> bool:
    """Return whether the blur map finds straight motion in a large area, or the shake may be curved.

    A curved shake fits none of the map's classes, so an inconclusive map counts as a sign of it.
    """
    blurs, winner = evidence.map, scores.winner
    is_mapped = blurs.coverage(blurs.is_motion) >= LARGE_AREA and not evidence.is_slight
    may_be_curved = blurs.is_inconclusive or (winner is not None and winner.kind is Kind.SHAKE)
    return is_mapped or (may_be_curved and evidence.text is None)


def rotation_hypothesis(evidence: Evidence, field: Field, gamma: str | float | None) -> Hypothesis:
    """Return the hypothesis for a field that was fitted under this transfer function."""
    size = evidence.reduction * max(extent(field.weights > 0.05 * field.weights.max()), round(field.length))
    field = replace(field, error=KERNEL_ERROR, is_estimated=True)
    description = f"camera shake of about {size} pixels, with rotation"
    transfer = Transfer.TEST if gamma is None else Transfer.KEEP
    return Hypothesis(field, Kind.ROTATION, description, gamma=gamma, transfer=transfer)


def local_motion(scores: Scores) -> Hypothesis | None:
    """Return the best motion of the most informative crop, even if it lost in screening.

    Rotation spoils the trial of any one kernel, so the spectrum decides between encoded and linear values.
    """
    shakes = [one.hypothesis for one in scores.screened if one.hypothesis.kind is Kind.SHAKE]
    best, winner = max(shakes, key=lambda one: one.support, default=None), scores.winner
    is_alike = winner and winner.kind is not Kind.DEFOCUS and (best is None or winner.gamma == best.gamma)
    return winner if is_alike else best


def _poses_at_scale(psf: Psf, scale: float) -> Poses:
    return poses_of_kernel(resample_psf(psf.centred(), [1 / scale] * 2))


def _from_patches(evidence: Evidence, local: Psf, scale: float, gamma: str | float | None) -> Field | None:
    image, start = resized(evidence.image, scale), _poses_at_scale(local, scale)
    to_grey = partial(grey_under, gamma, can_clip=evidence.can_clip)
    field = fit_rotation_outwards(image, to_grey, start, scale * evidence.crop_centre, evidence.request.backend)
    return field and field.enlarged(1 / scale)


def _from_whole_frame(evidence: Evidence, winner: Hypothesis | None, gamma: str | float | None) -> Field | None:
    """Fit the poses to the whole frame, reduced if it is large.

    The start is the straight motion with rotation that the blur map shows. If that rotation is slight and screening had
    a winner, the start is the winner's kernel, which has the shake's true shape.
    """
    shape, (motion, roll) = evidence.image.shape[2:], _rigid_motion(evidence.map)
    motion = motion * evidence.map_scale
    length = math.hypot(*motion) if winner is None else winner.psf.length
    scale = min(math.sqrt(_MAX_PIXELS / math.prod(shape)), _MAX_LENGTH / max(length, 1), 1)
    if winner is None or abs(roll) * scale * math.hypot(*shape) > SLIGHT_BLUR:  # In pixels, between opposite corners.
        start = poses_of_line(motion * scale, roll)
    else:
        start = _poses_at_scale(winner.psf, scale)
    grey = grey_under(gamma, resized(evidence.image, scale), evidence.can_clip)
    field = fit_rotation(grey, start, evidence.request.backend)
    return field and field.enlarged(1 / scale)


def _rigid_motion(blurs: BlurMap) -> tuple[Array, float]:
    """Return the (down, right) motion at the centre, in the map's pixels, and the roll in radians that fit the map.

    A node is one window of the blur map, and has a probability for each motion of up to `REACH` pixels along either
    axis. A roll adds a tangential motion that grows with the node's distance from the centre. Every pair of a central
    motion and a roll is scored by the nodes' summed log probabilities of the motions that it implies.
    """
    lines, counts = np.log(pooled_with_similar(blurs.classified)[..., LINES] + MIN_VOTE), blurs.classified.shape[:2]
    padded = np.pad(on_full_plane(lines.reshape(math.prod(counts), -1)), ((0, 0), *[(REACH,) * 2] * 2), "edge")
    # shifted[node, down, right] holds the log probability of each central motion, if the roll adds (down, right) there.
    shifted = sliding_window_view(padded[:, REACH:], (REACH + 1, 2 * REACH + 1), (1, 2))
    axes = [np.linspace(-0.5, 0.5, count) * size for count, size in zip(counts, blurs.plane.shape, strict=True)]
    tangents = shifts_per_radian(np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2))  # (nodes, 2).
    rolls = np.arange(-REACH, REACH + 1, _ROLL_STEP) / (math.hypot(*blurs.plane.shape) / 2)
    added = np.rint(rolls[:, None, None] * tangents).astype(int) + REACH  # (rolls, nodes, 2), as indices.
    totals = [shifted[np.arange(len(shifted)), *one.T].sum(0).ravel() for one in added]
    best_roll, best_motion = np.unravel_index(np.argmax(totals), np.shape(totals))
    return MOTIONS[best_motion], float(rolls[best_roll])
