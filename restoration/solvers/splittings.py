"""The regularizer's part of the primal–dual method: one small class for each form of regularizer.

Step sizes come from each variable's *reach*: its estimated distance from its optimum, divided by that of x. A variable
with the reach d, which operators of norms nⱼ couple to variables with the reaches dⱼ, takes the step d / Σ nⱼ·dⱼ. Such
steps meet the method's convergence condition whatever the reaches are (Pock and Chambolle, 2011).
"""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from restoration.kernels.interface import Blend
from restoration.kernels.plain import add_gradient_adjoint, gradient, magnitude
from restoration.model.problem import Problem
from restoration.model.regularizers.callers import CallersProx
from restoration.model.regularizers.convex import TransformNorm, within_radius_
from restoration.model.regularizers.generalized_variation import SECOND_ORDER_WEIGHT, GeneralizedVariation
from restoration.model.regularizers.norms import Norm
from restoration.model.regularizers.variation import Variation

_FIRST_SLOPE_REACH = 0.2  # The first guess at the reach of TGV's vector field.


class Splitting(ABC):
    """Holds the variables that the regularizer adds to the primal–dual method, and updates them."""

    def __init__(self, problem: Problem, dual_reach: float) -> None:
        """`dual_reach` is the first guess at the reach of a dual variable of the regularizer."""
        self.problem = problem
        self.variables: list[Tensor] = []
        self.reaches: list[float] = []
        self.coupling = 0.0  # The norm of the operator that couples the first variable to x.

    def ascend(self, ahead: Tensor, pull: Tensor) -> None:  # noqa: B027
        """Update the variables from the extrapolated point `ahead`, and add their pull on x, Kᵀp, to `pull`."""

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Return the proximal point of the terms that act on x directly. It may overwrite x."""
        return self.problem.box.clip_(x)

    def feasible(self, x: Tensor) -> Tensor:
        """Return the point in the box that stands for the iterate x."""
        return x

    def value(self, x: Tensor) -> float:
        """Return the objective at a feasible point."""
        return self.problem.value(x)

    @abstractmethod
    def dual(self, x: Tensor, q: Tensor) -> Tensor | None:
        """Return the regularizer's dual variable that goes with x and the loss's dual variable q, if it has one."""


class _TransformSplitting(Splitting):
    """Handles a norm of coefficients Kx through its dual variable p."""

    def __init__(self, problem: Problem, dual_reach: float, regularizer: TransformNorm) -> None:
        super().__init__(problem, dual_reach)
        self._regularizer, self.coupling = regularizer, math.sqrt(regularizer.square_norm)
        self.variables, self.reaches = [regularizer.transform(problem.start).zero_()], [dual_reach]

    def ascend(self, ahead: Tensor, pull: Tensor) -> None:
        regularizer, (p,), step = self._regularizer, self.variables, self.reaches[0] / self.coupling
        if isinstance(regularizer, Variation) and regularizer.lam_map is None:
            scene, blend = tuple(ahead.shape[1:]), Blend(step, 0.0, 1.0, 0.0, 1.0)
            regularizer.kernels.split_variation(ahead, p, regularizer.differences, regularizer.lam, scene, blend, pull)
            return
        p.add_(regularizer.transform(ahead), alpha=step)
        regularizer.add_adjoint(within_radius_(p, regularizer.magnitude(p), regularizer.radius), pull)

    def dual(self, x: Tensor, q: Tensor) -> Tensor:
        return self.variables[0]


class _GeneralizedSplitting(Splitting):
    """Handles TGV through the dual variables of ∇x − v and of Ev, and through the vector field v itself."""

    def __init__(self, problem: Problem, dual_reach: float, regularizer: GeneralizedVariation) -> None:
        super().__init__(problem, dual_reach)
        self._regularizer, self._norm = regularizer, math.sqrt(regularizer.square_norm)
        self.coupling, v = self._norm, problem.start.new_zeros(len(regularizer.axes), *problem.start.shape)
        self.variables, self._v_ahead = [v.clone(), regularizer.symmetric_gradient(v), v], v.clone()
        self.reaches = [dual_reach, dual_reach, _FIRST_SLOPE_REACH]

    def ascend(self, ahead: Tensor, pull: Tensor) -> None:
        regularizer, norm, lam = self._regularizer, self._norm, self._regularizer.local_lam
        (first, second, v), (first_reach, second_reach, v_reach) = self.variables, self.reaches
        first.add_(gradient(ahead, regularizer.weights).sub_(self._v_ahead), alpha=first_reach / (norm + v_reach))
        add_gradient_adjoint(within_radius_(first, magnitude(first, True), lam), regularizer.weights, pull)
        second.add_(regularizer.symmetric_gradient(self._v_ahead), alpha=second_reach / (norm * v_reach))
        within_radius_(second, magnitude(second, True), SECOND_ORDER_WEIGHT * lam)
        v_pull = regularizer.symmetric_gradient_adjoint(second).sub_(first)
        v_step = v_reach / (first_reach + norm * second_reach)
        torch.sub(v, v_pull, alpha=2 * v_step, out=self._v_ahead)
        v.sub_(v_pull, alpha=v_step)

    def value(self, x: Tensor) -> float:
        return self.problem.loss_value(x) + self._regularizer.value_with(x, self.variables[2]).item()

    def dual(self, x: Tensor, q: Tensor) -> Tensor:
        return self.variables[1]


class _SeparableSplitting(Splitting):
    """Handles a penalty on each value by its proximal operator. Clipping afterwards is exact, and zeros are exact."""

    def __init__(self, problem: Problem, dual_reach: float, regularizer: Norm) -> None:
        super().__init__(problem, dual_reach)
        self._regularizer = regularizer

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self.problem.box.clip_(self._regularizer.prox_(x, step))

    def dual(self, x: Tensor, q: Tensor) -> Tensor:
        return self._regularizer.subgradient(x, self.problem.back_project(q))


class _ProxSplitting(Splitting):
    """Handles the caller's regularizer by its proximal operator, and the box through a dual variable."""

    def __init__(self, problem: Problem, dual_reach: float, regularizer: CallersProx) -> None:
        super().__init__(problem, dual_reach)
        self._regularizer = regularizer
        if problem.box.lower > -math.inf or problem.box.upper < math.inf:
            self.variables, self.reaches, self.coupling = [torch.zeros_like(problem.start)], [dual_reach], 1.0

    def ascend(self, ahead: Tensor, pull: Tensor) -> None:
        for multiplier, step in zip(self.variables, self.reaches, strict=True):
            point = ahead.add(multiplier, alpha=1 / step)
            pull.add_(torch.mul(point - self.feasible(point), step, out=multiplier))

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._regularizer.prox(x, step)

    def feasible(self, x: Tensor) -> Tensor:
        return self.problem.box.clip_(x.clone())

    def dual(self, x: Tensor, q: Tensor) -> None:
        return None


def splitting_for(problem: Problem, dual_reach: float) -> Splitting:
    """Return the splitting that suits the problem's regularizer."""
    match regularizer := problem.regularizer:
        case TransformNorm():
            return _TransformSplitting(problem, dual_reach, regularizer)
        case GeneralizedVariation():
            return _GeneralizedSplitting(problem, dual_reach, regularizer)
        case Norm():
            return _SeparableSplitting(problem, dual_reach, regularizer)
    assert isinstance(regularizer, CallersProx)
    return _ProxSplitting(problem, dual_reach, regularizer)
