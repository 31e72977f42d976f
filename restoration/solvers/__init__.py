"""The table of solvers. Nothing heavy may be imported here, because `osga --help` loads this module."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from restoration.model.problem import Model
    from restoration.solvers.base import Solver

# Where several solvers can take a problem, the earlier one is the faster. `choice.py` relies on this order.
SOLVERS = {
    "admm": "admm:Admm",
    "multiplicative": "multiplicative:Multiplicative",
    "unrolled": "unrolled:Unrolled",
    "plug-and-play": "plug_and_play:PlugAndPlay",
    "osga": "osga:Osga",
    "primal-dual": "primal_dual:PrimalDual",
    "black-box": "black_box:BlackBox",
    "mfista": "mfista:Mfista",
    "drpd1": "drpd:Drpd1",
    "drpd2": "drpd:Drpd2",
    "psga": "psga:Psga",
    "psga2": "psga:Psga2",
    "osga-paper": "osga:PaperOsga",
    "richardson-lucy": "multiplicative:RichardsonLucy",
}


def solver_type(name: str) -> "type[Solver]":
    """Import and return the class of the solver with this name."""
    return resolve_name(f"{__name__}.{SOLVERS[name]}")


def obstacle(name: str, model: "Model") -> str | None:
    """Return the feature of a deblurring model that the named solver cannot take, or None if it takes the model."""
    from restoration.solvers.choice import Task

    return Task.of(model).obstacle(name)
