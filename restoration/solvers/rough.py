"""Chooses the solver for a rough total-variation solution, such as a start or a trial."""

from restoration.model.problem import Problem
from restoration.solvers.admm import Admm
from restoration.solvers.base import Solver
from restoration.solvers.osga import Osga

_OSGA_PER_ADMM = 3


def quickest_solver(problem: Problem) -> tuple[Solver, int]:
    """Return the fastest solver for the problem, and how many of its iterations match one of ADMM's."""
    assert problem.model is not None
    return (Osga(problem), _OSGA_PER_ADMM) if Admm.obstacle(problem.model) else (Admm(problem), 1)
