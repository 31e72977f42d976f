"""The table of solvers. Nothing heavy may be imported here: `osga --help` loads it."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

from restoration.errors import InputError

if TYPE_CHECKING:
    from restoration.model.problem import Model
    from restoration.solvers.base import Solver

SOLVERS = {
    "osga": "osga:Osga",
    "admm": "admm:Admm",
    "primal-dual": "primal_dual:PrimalDual",
    "mfista": "mfista:Mfista",
    "psga": "psga:Psga",
    "psga2": "psga:Psga2",
    "drpd1": "drpd:Drpd1",
    "drpd2": "drpd:Drpd2",
    "osga-paper": "osga:PaperOsga",
    "multiplicative": "multiplicative:Multiplicative",
    "richardson-lucy": "multiplicative:RichardsonLucy",
    "unrolled": "unrolled:Unrolled",
}


def solver_type(name: str) -> "type[Solver]":
    return resolve_name(f"{__name__}.{SOLVERS[name]}")


def obstacle(name: str, model: "Model") -> str | None:
    """The feature of the model that this solver cannot take, if there is one."""
    if name not in model.regularizer_type.solvers and not solver_type(name).is_unregularized:
        return f"the {model.regularizer} regularizer"
    return solver_type(name).obstacle(model)


def check_solver(name: str, model: "Model") -> None:
    if feature := obstacle(name, model):
        able = [other for other in SOLVERS if obstacle(other, model) is None]
        raise InputError(f"the {name} solver cannot take {feature}; these can: {', '.join(able)}")
