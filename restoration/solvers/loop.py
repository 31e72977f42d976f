"""The one loop that runs any solver."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from osga_torch import Status
from osga_torch.status import asks_to_stop
from restoration import progress
from restoration.solvers.base import Solver
from restoration.solvers.stopping import StoppingRule

_ITERATIONS_TO_SETTLE, _ITERATIONS_TO_PROVE = 1000, 5000


@dataclass
class Run:
    """A solver at work. Its history is the best objective at the start and after each iteration."""

    solver: Solver
    status: Status = Status.RUNNING
    history: list[float] = field(default_factory=list)
    proven: float = float("-inf")

    def prove(self, thorough: bool) -> float:
        self.proven = min(max(self.proven, self.solver.lower_bound(thorough)), self.solver.best_value)
        return self.proven


@torch.no_grad()
def solve(
    solver: Solver,
    max_iter: int | None = None,
    tol: float | None = None,
    watch: Callable[[Run], bool | None] | None = None,
    stage: str | None = None,
) -> Run:
    """Iterate to `max_iter`, or to a proven gap `tol`; with neither, until the mean change is not visible.

    If it is a `stage` of its own, it reports its progress under that name.
    """
    if solver.length is not None:
        max_iter = solver.length if max_iter is None else min(max_iter, solver.length)
    budget = max_iter = solver.usual_iterations if max_iter is None else max_iter
    settled = StoppingRule(solver, solver.visible) if max_iter is None and tol is None else None
    if max_iter is None:
        max_iter = _ITERATIONS_TO_SETTLE if tol is None else _ITERATIONS_TO_PROVE
    run, next_proof = Run(solver, history=[solver.start_value]), 10
    while run.status == Status.RUNNING:
        if solver.exhausted:
            closed = solver.best_value - run.prove(False) <= (tol or 1e-5) * abs(solver.best_value)
            run.status = Status.CONVERGED if closed else Status.STALLED
            break
        if solver.n_iter >= max_iter:
            run.status = Status.SETTLED if solver.n_iter == solver.length else Status.MAX_ITER
            break
        progress.listener().check()
        solver.step()
        solver.n_iter += 1
        if stage is not None:
            progress.advance(stage, solver.n_iter, budget)
        proof_due = tol is not None and solver.n_iter >= min(next_proof, max_iter)
        check_due = settled is not None and solver.n_iter >= settled.next_check
        if proof_due or check_due or watch is not None or solver.n_iter == max_iter:
            solver.catch_up()
        run.history.append(solver.best_value)
        if tol is not None and proof_due:
            next_proof += max(10, solver.n_iter // 20)
            if solver.best_value - run.prove(True) <= tol * abs(solver.best_value):
                run.status = Status.CONVERGED
        if settled is not None and check_due and settled():
            run.status = Status.SETTLED
        if watch is not None and asks_to_stop(watch(run)) and run.status == Status.RUNNING:
            run.status = Status.CALLBACK
    return run
