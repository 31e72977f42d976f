"""The one place where a solver is chosen, from what each solver and each regularizer declares that it can do."""

from typing import NamedTuple

from restoration.errors import InputError
from restoration.model.problem import Model
from restoration.model.regularizers.base import Form, Regularizer
from restoration.solvers import SOLVERS, solver_type


class Task(NamedTuple):
    """Describes a problem as far as the choice of its solver depends on it."""

    regularizer: type[Regularizer]
    regularizer_name: str  # For messages.
    loss: str
    blur: Model | None  # None if the operator is the caller's own.
    stops_at_gap: bool = False  # Whether the run is to stop at a proven gap, `tol`.
    differentiable: bool = False
    has_max_iter: bool = False  # Whether `max_iter` is given.

    @classmethod
    def of(cls, model: Model, stops_at_gap: bool = False, differentiable: bool = False) -> "Task":
        """Return the task of solving a deblurring model."""
        return cls(model.regularizer_type, model.regularizer, model.loss, model, stops_at_gap, differentiable)

    def obstacle(self, name: str) -> str | None:
        """Return the feature of this task that the named solver cannot take, or None if there is none."""
        solver = solver_type(name)
        if not (solver.forms & self.regularizer.forms or solver.is_unregularized):
            return f"the {self.regularizer_name} regularizer"
        if self.blur is None and solver.needs_blur:
            return "an operator other than a blur"
        if self.blur is not None and (feature := solver.obstacle(self.blur)):
            return feature
        return None if solver.only_loss in (None, self.loss) else f"the {self.loss} loss"


def choose_solver(asked: str, task: Task) -> str:
    """Return the name of the solver for a task. `asked` is a solver's name, "auto" or "default".

    "auto" gives the most suitable solver that takes the task, by the order of `SOLVERS` and by what the task needs.
    "default" gives OSGA, unless the regularizer has a solver of
    its own or gradients are wanted.

    Raises:
        InputError: if the solver that is named cannot take the task, or if no solver can.
    """
    if task.stops_at_gap and not task.regularizer.has_objective:
        raise InputError(f"the {task.regularizer_name} regularizer minimises no objective, so it has no gap for tol")
    candidates = [asked] if asked in SOLVERS else _by_preference(task, prefers_osga=asked != "auto")
    for name in candidates:
        if task.obstacle(name) is None:
            return name
    able = ", ".join(name for name in SOLVERS if task.obstacle(name) is None)
    advice = f"these can: {able}" if able else "nor can any other"
    raise InputError(f"the {candidates[0]} solver cannot take {task.obstacle(candidates[0])}; {advice}")


def _by_preference(task: Task, prefers_osga: bool) -> list[str]:
    """Return the solvers that share a form with the task's regularizer, the most suitable first."""

    # A solver with dual variables is preferred for gradients and for proving a gap, which OSGA does far later.
    # With the caller's own operator, the stopping rule and a separable penalty's exact zeros need such a solver too.
    is_separable = Form.SEPARABLE in task.regularizer.forms
    needs_duals = (
        task.stops_at_gap or task.differentiable or (task.blur is None and (is_separable or not task.has_max_iter))
    )

    def merits(name: str) -> tuple[bool, ...]:
        solver = solver_type(name)
        is_default = prefers_osga and not task.differentiable and name == "osga"
        return task.regularizer.best_form in solver.forms, is_default, solver.has_duals and needs_duals

    names = [name for name in SOLVERS if solver_type(name).forms & task.regularizer.forms]
    return sorted(names, key=merits, reverse=True)  # The sort is stable, so the table's order settles ties.
