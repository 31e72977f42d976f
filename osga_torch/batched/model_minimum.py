"""Minimises a quadratic model plus the l1 penalty over the feasible set, well enough for a search direction.

A proximal gradient step picks a face. Newton's step on that face follows, and every coordinate that it takes past a
bound or a kink is held there for the next one. A few such rounds usually find the minimum, however many coordinates
change. On an ill-conditioned model they can hold the wrong ones, so a primal active-set method, which holds one
coordinate at a time and never raises the model, takes over wherever its first step does better.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from osga_torch.batched.active_set import advance
from osga_torch.batched.hessians import Hessian
from osga_torch.domains.block import row_sums
from osga_torch.domains.face import Face
from osga_torch.domains.feasible_set import FeasibleSet
from osga_torch.searches.curvature import CUT_THAT_MATTERS

_ROUNDS, _ACTIVE_SET_ROUNDS = 12, 8  # The most Newton steps that each method makes.


class Model(NamedTuple):
    """The function ⟨g, d⟩ + ½·dᵀHd + ψ(x + d) − ψ(x) of the step d, for each problem."""

    feasible: FeasibleSet
    hessian: Hessian
    x: Tensor
    g: Tensor

    def slope(self, point: Tensor) -> Tensor:
        """Return the model at the point, without its quadratic term."""
        linear, l1 = self.g * (point - self.x), self.feasible.l1
        return row_sums(linear if l1 is None else linear + l1 * (point.abs() - self.x.abs()))

    def _value(self, point: Tensor) -> Tensor:
        step = point - self.x
        return self.slope(point) + row_sums(step * self.hessian.times(step)) / 2

    def gradient_face(self) -> Face:
        """Return the face on which a proximal gradient step from x ends."""
        metric = self.hessian.metric
        return self.feasible.face(torch.addcmul(self.x, metric, self.g, value=-1), metric)

    def minimum(self, first: Face, mask: Tensor) -> Face:
        """Return a feasible point near the minimum, with the multipliers there, for the problems of the mask."""
        feasible, hessian, x, g = self
        metric, bounds, face, step = hessian.metric, (feasible.lower, feasible.upper), first, torch.zeros_like(x)
        for round_ in range(_ROUNDS):
            bounds = face.closure(*bounds)
            step = step + hessian.solve(face, face.point - x - step)
            coupled = hessian.couple(step)
            face = feasible.face(x - metric * (g + coupled), metric, bounds)
            cut_off = row_sums((face.point - x - step).square() / metric)
            is_cut = mask & (cut_off > CUT_THAT_MATTERS**2 * row_sums(step * (step / metric + coupled)))
            if round_ == 0:
                first_direction, was_cut = x + step - first.point, is_cut
            if not is_cut.any():
                break
        if not was_cut.any():
            return face
        cautious, was_stopped = advance(feasible, first, first_direction.where(first.is_free, 0))
        point = self._feasible_point(cautious)
        if not (is_poor := was_cut & ~(self._value(face.point) <= (value := self._value(point)))).any():
            return face
        further = self._feasible_point(self._active_set_minimum(cautious, was_stopped & is_poor))
        return face._replace(point=further.where(self._value(further) <= value, point).where(is_poor, face.point))

    def _active_set_minimum(self, face: Face, goes_on: Tensor) -> Face:
        """Return the face that Newton steps reach when each ends at the first edge that it meets."""
        for _ in range(_ACTIVE_SET_ROUNDS):
            if not goes_on.any():
                break
            gradient = self.g + self.hessian.times(face.point - self.x) + face.terms.slope(face.point)
            direction = self.hessian.solve(face, -face.tangent(gradient)).where(goes_on & face.is_free, 0)
            face, was_stopped = advance(self.feasible, face, direction)
            goes_on = goes_on & was_stopped
        return face

    def _feasible_point(self, face: Face) -> Tensor:
        """Return the face's point, brought back onto any curved domain that a straight step has left."""
        feasible = self.feasible
        if not isinstance(face.terms.quadratic, Tensor):
            return face.point
        return feasible.project(face.point, self.hessian.metric, face.closure(feasible.lower, feasible.upper))
