"""Which regularizer and which solver, where the request leaves them open."""

from collections.abc import Sequence

from torch import Tensor

from restoration.choose.plan import Plan
from restoration.errors import InputError
from restoration.options import Unnamed, is_auto
from restoration.request import Request
from restoration.solvers import check_solver, obstacle


def with_solver(plan: Plan, request: Request, like: Tensor) -> Plan:
    """Raises if the model is one that the solver that is asked for cannot take."""
    model, solver = plan.model(request, like), request.solver
    if is_auto(solver) or isinstance(solver, Unnamed):
        usual = [] if is_auto(solver) else [model.regularizer_type.usual_solver]
        wanted = [*usual, *model.regularizer_type.solvers]
        solver = next((name for name in wanted if obstacle(name, model) is None), wanted[0])
    check_solver(solver, model)
    if request.tol is not None and plan.is_learned:
        raise InputError(f"the {model.regularizer} regularizer minimises no objective, so it has no gap for tol")
    return plan.with_method(solver=solver)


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
