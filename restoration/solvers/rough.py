"""Rough TV solutions, for starts and trials."""

from restoration.model.problem import Problem
from restoration.solvers.admm import Admm
from restoration.solvers.base import Solver
from restoration.solvers.osga import Osga

_OSGA_PER_ADMM = 3


def quickest_solver(problem: Problem) -> tuple[Solver, int]:
    """And how many of its iterations do about what one of ADMM's does."""
    assert problem.model is not None
    return (Osga(problem), _OSGA_PER_ADMM) if Admm.obstacle(problem.model) else (Admm(problem), 1)
