"""OSGA as a function, in the manner of `scipy.optimize.minimize`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from osga_torch import sensitivity
from osga_torch.black_box import BudgetSpent
from osga_torch.elementwise import Number
from osga_torch.modes import plain_torch
from osga_torch.objective import Objective, make_variables
from osga_torch.run import Run
from osga_torch.status import Status, asks_to_stop

_DEFAULT_MAX_ITER = 1000
_CUT_GRAPH = (
    "the problem has tensors that need gradients, and the result carries none to them: pass differentiable=True, "
    "or call minimize under torch.no_grad()"
)


@dataclass(frozen=True)
class Result:
    """The outcome of `minimize`.

    With `batch_dims`, the fields `fun`, `lower_bound`, `eta` and `success`, and the entries of `history`, are tensors
    of the batch's shape. Otherwise they are Python numbers and a bool.

    Attributes:
        x: The best point found, in the form of x0.
        fun: The objective at x, with the l1 penalty.
        lower_bound: A number that is proven not to exceed the minimum. It is −∞ when nothing is proven.
        eta: The paper's error factor η, for which `f(x) − f* ≤ η·Q(x*)`.
        n_iter: The number of iterations.
        n_eval: The number of calls of `fun` that the solve made.
        status: Why the run stopped.
        history: The best objective at the start and after each iteration.
        success: Whether the gap is proven, or x is first-order optimal to rounding.
        message: A sentence that says which of the two holds, or else why the run stopped.
    """

    x: Any
    fun: Any
    lower_bound: Any
    eta: Any
    n_iter: int
    n_eval: int
    status: Status
    history: list[Any] = field(repr=False)
    success: Any = False
    message: str = field(default="", repr=False)


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    lb: Any = None,
    ub: Any = None,
    *,
    domain: Any = None,
    l1: Any = 0.0,
    batch_dims: int = 0,
    args: Any = (),
    max_iter: int | None = None,
    max_eval: int | None = None,
    tol: float | None = None,
    jac: bool = False,
    callback: Callable[[Result], bool | None] | None = None,
    differentiable: bool = False,
    **options: Any,
) -> Result:
    """Minimise `fun(x, *args)` + l1·‖x‖₁ over the points of `domain` with lb ≤ x ≤ ub, for a convex `fun`.

    Args:
        fun: It returns a scalar tensor, or (value, subgradient) with `jac=True`. It sees only feasible points.
        x0: The start, which is moved to the nearest feasible point. It is a tensor, or a dict or list of tensors.
        lb: The lower bound: None, a number, or a tensor that broadcasts to x0. For a dict or list it may have that
            form, as may `ub`, `domain` and `l1`.
        ub: The upper bound, likewise.
        domain: None, a `Simplex` or a `Ball`.
        l1: The weight of the penalty, as a number or a tensor that broadcasts to x0. Its zeros are exact.
        batch_dims: The number of leading dimensions of x0 that index independent problems. `fun` then returns one
            value for each.
        args: Further arguments for `fun`. Anything but a tuple counts as one argument.
        max_iter: The most iterations. With neither this nor `max_eval`, the limit is 1,000.
        max_eval: The most calls of `fun`.
        tol: The run stops once fun − lower_bound ≤ tol·|fun| is proven, or when it stalls. None asks for about as
            much as the dtype allows, and also stops at a point that is first-order optimal to rounding. 0 runs to the
            budget, unless the optimum is proven or no new point is left.
        jac: Whether `fun` returns its own subgradient. Otherwise autograd supplies it.
        callback: It gets the `Result` so far after each iteration, and may return True to stop.
        differentiable: Whether the result's `x` carries gradients to the bounds, the domain's size, `l1`, `args` and
            the tensors that `fun` uses. `fun` must have second derivatives at the minimum.
        **options: The other options of `OSGA`.

    Returns:
        A `Result`: the best point, with its objective, a proven lower bound, and the reason for stopping.
    """
    if (max_iter is not None and max_iter < 0) or (max_eval is not None and max_eval < 1):
        raise ValueError("max_iter must be at least 0, and max_eval at least 1")
    if max_iter is None and max_eval is None:
        max_iter = _DEFAULT_MAX_ITER
    args = args if isinstance(args, tuple) else (args,)
    is_tracked = torch.is_grad_enabled()
    with plain_torch() as modes:
        variables = make_variables(x0, lb, ub, domain, l1, batch_dims)
        objective = Objective(lambda x: modes.call(fun, x, *args), jac, x0, variables, batch_dims)
        engine = objective.engine(options | {"tol": tol}, max_eval or math.inf)
        engine.start(objective)
        if is_tracked and not differentiable and _needs_gradients(objective):
            warnings.warn(_CUT_GRAPH, RuntimeWarning, stacklevel=2)
        result = _iterate(engine, objective, max_iter, max_eval, callback)
        if is_tracked and differentiable:
            tensors = sensitivity.with_gradients(objective, engine.recurrence.best, engine.recurrence.best_value)
            result = replace(result, x=objective.structured(tensors))
    return result


def _needs_gradients(objective: Objective) -> bool:
    """Return whether the constraints or the last value of `fun` depend on tensors that need gradients."""
    given = [(one.lb, one.ub, one.l1, one.domain and one.domain.size) for one in objective.variables]
    is_needed = any(getattr(value, "requires_grad", False) for values in given for value in values)
    return is_needed or objective.uses_other_tensors()


def _iterate(
    engine: Run,
    objective: Objective,
    max_iter: int | None,
    max_eval: int | None,
    callback: Callable[[Result], bool | None] | None,
) -> Result:
    """Step a started engine until it stops, a budget is spent, or the callback asks to stop."""
    recurrence = engine.recurrence

    def public(number: Number) -> Any:
        if not objective.has_rows:
            return number
        return number.view(objective.batch_shape).clone() if objective.batch_dims else number.item()

    def result(status: Status) -> Result:
        return Result(
            x=objective.structured(objective.tensors(recurrence.best)),
            fun=public(recurrence.best_value),
            lower_bound=public(engine.lower_bound),
            eta=public(recurrence.eta),
            n_iter=len(history) - 1,
            n_eval=engine.black_box.n_eval,
            status=status,
            history=history[:],
            success=public(engine.success),
            message=engine.message(status),
        )

    history = [public(recurrence.best_value)]
    while engine.status == Status.RUNNING:
        if engine.black_box.n_eval == max_eval:
            return result(Status.MAX_EVAL)
        if max_iter is not None and engine.n_iter >= max_iter:
            return result(Status.MAX_ITER)
        try:
            engine.step(objective)
        except BudgetSpent:
            engine.assess()
        history.append(public(recurrence.best_value))
        if callback is not None and asks_to_stop(callback(result(engine.status))) and engine.status == Status.RUNNING:
            return result(Status.CALLBACK)
    return result(engine.status)
