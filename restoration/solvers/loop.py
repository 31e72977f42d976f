"""The one loop that runs any solver, and decides when it stops."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch

from osga_torch import Status
from osga_torch.status import asks_to_stop
from restoration import progress
from restoration.solvers.base import Solver
from restoration.solvers.stopping import stopping_rule

_ITERATIONS_TO_PROVE = 5000  # The iteration limit if only `tol` is given.


@dataclass
class Run:
    """The state of a solve. `history` holds the best objective at the start and after each iteration."""

    solver: Solver
    status: Status = Status.RUNNING
    history: list[float] = field(default_factory=list)
    proven: float = float("-inf")  # The best lower bound so far.

    def prove(self, thorough: bool) -> float:
        """Ask the solver for a lower bound, and return the best one so far."""
        if self.solver.problem.can_prove:
            self.proven = min(max(self.proven, self.solver.lower_bound(thorough)), self.solver.best_value)
        return self.proven


@torch.no_grad()
def solve(
    solver: Solver,
    max_iter: int | None = None,
    tol: float | None = None,
    watch: Callable[[Run], bool | None] | None = None,
    stage: str | None = None,
    differentiable: bool = False,
    is_watch_passive: bool = False,
) -> Run:
    """Run a solver up to iteration `max_iter` or to the proven relative gap `tol`; with neither, by its stopping rule.

    `watch` is called after each iteration, and may return True to stop. If `stage` is given, progress is reported under
    that name. A solver that has run before goes on from where it was. `differentiable` selects the stricter
    stopping rule that gradients need. A passive `watch` sees only the scoring that leaves the result as it is.
    """
    if solver.length is not None:
        max_iter = solver.length if max_iter is None else min(max_iter, solver.length)
    budget = max_iter = solver.usual_iterations if max_iter is None else max_iter
    rule = stopping_rule(solver, differentiable) if max_iter is None and tol is None else None
    if max_iter is None:
        max_iter = _ITERATIONS_TO_PROVE if rule is None else rule.most_iterations
    scores_all = watch is not None and not (is_watch_passive and solver.keeps_best_scored)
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
        check_due = rule is not None and solver.n_iter >= rule.next_check
        if proof_due or check_due or scores_all or solver.n_iter == max_iter:
            solver.catch_up()
        run.history.append(solver.best_value)
        if tol is not None and proof_due:
            next_proof += max(10, solver.n_iter // 20)
            if solver.best_value - run.prove(True) <= tol * abs(solver.best_value):
                run.status = Status.CONVERGED
        if rule is not None and check_due:
            run.status = rule.check(run.prove)
        if watch is not None and asks_to_stop(watch(run)) and run.status == Status.RUNNING:
            run.status = Status.CALLBACK
    return run
