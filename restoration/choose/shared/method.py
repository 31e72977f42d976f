"""Fills in a plan's regularizer and solver, where the request leaves them open."""

from collections.abc import Sequence

from torch import Tensor

from restoration.choose.plan import Plan
from restoration.choose.problems import build_model
from restoration.errors import InputError
from restoration.options import is_auto
from restoration.request import Request
from restoration.solvers.choice import Task, choose_solver


def with_solver(plan: Plan, request: Request, like: Tensor) -> Plan:
    """Return the plan with its solver filled in. Raises `InputError` if the request's solver cannot take the model."""
    task = Task.of(build_model(plan, request, like), request.tol is not None, request.differentiable)
    return plan.with_method(solver=choose_solver(request.solver, task))


def methods(plan: Plan, request: Request, like: Tensor, liked: Sequence[str] = ()) -> list[Plan]:
    """Return one plan, with its solver, for each regularizer that may be used.

    That is the regularizer that the request names, or else those in `liked` that suit all its other options. Raises
    `InputError` if there is none.
    """
    if request.is_unregularized:
        if plan.method.lam:
            raise InputError(
                f"the {request.solver} solver has no regularizer, so it takes no λ; max_iter limits its noise"
            )
        return [with_solver(plan.with_method(regularizer="roughness"), request, like)]
    able, refusals = [], []
    for name in liked if is_auto(request.regularizer) else [request.regularizer]:
        try:
            able.append(with_solver(plan.with_method(regularizer=name), request, like))
        except InputError as refusal:
            refusals.append(refusal)
    if not able:
        raise refusals[0]
    return able
