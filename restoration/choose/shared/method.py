"""Which regularizer and which solver, where the request leaves them open."""

from collections.abc import Sequence

from torch import Tensor

from restoration.choose.plan import Plan
from restoration.errors import InputError
from restoration.options import is_auto
from restoration.request import Request
from restoration.solvers.choice import Task, choose_solver


def with_solver(plan: Plan, request: Request, like: Tensor) -> Plan:
    """Return the plan with its solver filled in. Raises `InputError` if the request's solver cannot take the model."""
    task = Task.of(plan.model(request, like), request.tol is not None, request.differentiable)
    return plan.with_method(solver=choose_solver(request.solver, task))


def methods(plan: Plan, request: Request, like: Tensor, liked: Sequence[str] = ()) -> list[Plan]:
    """The regularizer that is asked for, or those of `liked` that go with all that was given; each with its solver."""
    if request.is_unregularized:
        if plan.method.lam:
            raise InputError(
                f"the {request.solver} solver has no regularizer, so it takes no λ; max_iter holds it back"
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
