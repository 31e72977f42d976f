"""One step of a primal active-set method: move along a face up to its edge, and hold what was met there."""

import math

import torch
from torch import Tensor

from osga_torch.domains.block import row_sums
from osga_torch.domains.face import Face
from osga_torch.domains.feasible_set import FeasibleSet

_MOST_ROOT_STEPS = 30
_ON_BOUNDARY = 1e-10  # A point is on a domain's boundary if its relative excess is smaller than this.


def advance(feasible: FeasibleSet, face: Face, direction: Tensor) -> tuple[Face, Tensor]:
    """Return the face at face.point + direction, or where that step first meets a bound, a kink or a domain.

    The second result tells for which problems the step was cut short.
    """
    lower, upper = face.closure(feasible.lower, feasible.upper)
    ends = upper.where(direction > 0, lower)
    reach = ((ends - face.point) / direction).where(face.is_free & (direction != 0), math.inf)
    length = _length_inside(feasible, face, direction, reach.amin(1, keepdim=True).clamp_(0, 1))
    is_blocked = reach <= length
    point = ends.where(is_blocked, torch.addcmul(face.point, length, direction).clamp_(lower, upper))
    return _narrowed(feasible, face, point, face.is_free & ~is_blocked), length < 1


def _length_inside(feasible: FeasibleSet, face: Face, direction: Tensor, length: Tensor) -> Tensor:
    """Return the length, shortened to stay within the domains that are not active.

    The excess is convex along the step, so Newton's method approaches its root from outside.
    """
    for (block, normal), size in zip(face.normals, feasible.sizes, strict=True):
        start, step, t = block.rows(face.point), block.rows(direction), length[..., None, None]
        is_inactive = ~normal.any(-1, keepdim=True)
        for _ in range(_MOST_ROOT_STEPS if is_inactive.any() else 0):
            slopes = block.domain.terms.slope(end := start + t * step)
            excess, rate = block.domain.excess(end, size), row_sums(slopes * step)
            if not (is_outside := is_inactive & (excess > _ON_BOUNDARY * row_sums(slopes * end)) & (rate > 0)).any():
                break
            t = (t - excess / rate).clamp_(min=0).where(is_outside, t)
        length = t.flatten(1).amin(1, keepdim=True)
    return length


def _narrowed(feasible: FeasibleSet, face: Face, point: Tensor, is_free: Tensor) -> Face:
    """Return the face at the point, on which every domain whose boundary it has reached is active too."""
    normals, terms = [], face.terms
    for (block, normal), size in zip(face.normals, feasible.sizes, strict=True):
        rows, is_active = block.rows(point), normal.any(-1, keepdim=True)
        slopes = block.domain.terms.slope(rows)
        is_reached = ~is_active & (block.domain.excess(rows, size) >= -_ON_BOUNDARY * row_sums(slopes * rows))
        normals.append((block, normal + slopes * is_reached))
        if block.domain.terms.absolute:  # Any positive multiplier makes zero a kink.
            multiplier = is_reached.to(point.dtype) * torch.finfo(point.dtype).tiny
            terms = terms._replace(absolute=block.add_to(terms.absolute.clone(), multiplier))
            is_free = is_free & ((point != 0) | (terms.absolute == 0))
    return Face(point, is_free, face.weights * is_free, terms, normals)
