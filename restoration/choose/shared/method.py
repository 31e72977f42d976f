"""Which regularizer and which solver, where the request leaves them open."""

from dataclasses import replace

from torch import Tensor

from restoration.choose.plan import Choices
from restoration.errors import InputError
from restoration.options import Unnamed, is_auto
from restoration.request import Request
from restoration.solvers import check_solver, obstacle

# The best first. A learned prior can invent detail, so it is never offered for a measurement.
_FOR_PHOTOS, _FOR_PHOTON_COUNTS, _FOR_MEASUREMENTS = ("learned", "itv"), ("roughness", "itv"), ("itv", "roughness")


def with_solver(choices: Choices, request: Request, like: Tensor) -> Choices:
    """Raises if the model is one that the solver that is asked for cannot take."""
    model, solver = choices.model(request, like), request.solver
    if is_auto(solver) or isinstance(solver, Unnamed):
        usual = [] if is_auto(solver) else [model.regularizer_type.usual_solver]
        wanted = [*usual, *model.regularizer_type.solvers]
        solver = next((name for name in wanted if obstacle(name, model) is None), wanted[0])
    check_solver(solver, model)
    if request.tol is not None and not choices.has_objective:
        raise InputError(f"the {choices.regularizer} regularizer minimises no objective, so it has no gap for tol")
    return replace(choices, solver=solver)


def methods(choices: Choices, request: Request, like: Tensor, is_measurement: bool) -> list[Choices]:
    """The regularizers that go with all that was given, each with its solver, the likeliest to do well first."""
    if not is_auto(request.regularizer):
        return [with_solver(replace(choices, regularizer=request.regularizer), request, like)]
    names = (
        _FOR_PHOTOS if not is_measurement else _FOR_PHOTON_COUNTS if choices.noise == "poisson" else _FOR_MEASUREMENTS
    )
    able, refusals = [], []
    for name in dict.fromkeys((*names, *_FOR_MEASUREMENTS)):
        try:
            able.append(with_solver(replace(choices, regularizer=name), request, like))
        except InputError as refusal:
            refusals.append(refusal)
    if not able:
        raise refusals[0]
    return able
