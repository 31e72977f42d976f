"""OSGA as a function, in the manner of `scipy.optimize.minimize`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from osga_torch.black_box import BudgetSpent
from osga_torch.distributed import in_process_group, is_sharded
from osga_torch.parameters import Bounded, Parameters, check_parameter
from osga_torch.status import Status, asks_to_stop

_DEFAULT_MAX_ITER = 1000


@dataclass(frozen=True)
class Result:
    x: Tensor  # The best point found.
    fun: float  # f(x).
    lower_bound: float  # Proven not to exceed the minimum; −∞ when nothing is proven.
    eta: float  # The paper's error factor: f(x) − f* ≤ η·Q(x*).
    n_iter: int
    n_eval: int
    status: Status
    history: list[float] = field(repr=False)  # The best f at the start and after each iteration.
    success: bool = False  # The gap is proven, or x is first-order optimal to rounding.
    message: str = field(default="", repr=False)  # Which of the two; or else why the run stopped.


class _UserFunction(Parameters):
    """`fun` as a function of one parameter. Autograd runs only at points whose subgradient is wanted."""

    def __init__(self, fun: Callable[[Tensor], Any], jac: bool, argument: Bounded) -> None:
        super().__init__([argument], is_sharded(argument.tensor) and in_process_group())
        self._fun, self._jac, self._argument = fun, jac, argument.tensor
        self.closure = self._call

    def _call(self) -> Any:
        self._x = self._argument.clone().requires_grad_(not self._jac)
        self._output = self._fun(self._x)
        if not self._jac:
            return self._output
        if not isinstance(self._output, tuple | list) or len(self._output) != 2:
            raise TypeError("with jac=True, fun must return (value, subgradient)")
        return self._output[0]

    def gradients(self) -> list[Tensor | None]:
        if self._jac:
            gradient = torch.as_tensor(self._output[1], dtype=self._x.dtype, device=self._x.device)
            if gradient.shape != self._x.shape:
                raise ValueError(f"the subgradient has shape {tuple(gradient.shape)}, but x has {tuple(self._x.shape)}")
            return [gradient]
        if not getattr(self._output, "requires_grad", False):
            raise TypeError("fun's value has no gradient: compute it with torch operations, or pass jac=True")
        return list(torch.autograd.grad(self._output, self._x, materialize_grads=True))


@torch.inference_mode(False)
@torch.no_grad()
def minimize(
    fun: Callable[[Tensor], Any],
    x0: Tensor,
    lb: Any = None,
    ub: Any = None,
    *,
    max_iter: int | None = None,
    max_eval: int | None = None,
    tol: float | None = None,
    jac: bool = False,
    callback: Callable[[Result], bool | None] | None = None,
    **options: Any,
) -> Result:
    """Minimise the convex function `fun` over lb ≤ x ≤ ub, starting from x0 clipped to that box.

    Args:
        fun: maps a tensor shaped as x0 to a scalar tensor; with `jac=True`, to (value, subgradient).
        max_iter, max_eval: budgets. With neither, the limit is 1,000 iterations.
        tol: stop once fun − lower_bound ≤ tol·|fun| is proven, or on a stall. None asks for about as much as
            the dtype allows, and also stops at a point that is first-order optimal to rounding.
            0 runs to the budget, unless the optimum is proven or no new point is left.
        callback: gets the `Result` so far after each iteration, and may return True to stop.
        options: those of `OSGA`.
    """
    if (max_iter is not None and max_iter < 0) or (max_eval is not None and max_eval < 1):
        raise ValueError("max_iter must be at least 0, and max_eval at least 1")
    if max_iter is None and max_eval is None:
        max_iter = _DEFAULT_MAX_ITER
    x = (x0.detach() if isinstance(x0, Tensor) else torch.as_tensor(x0)).clone()
    if not (x.is_floating_point() or x.is_complex()):
        x = x.to(torch.get_default_dtype())
    check_parameter(x)
    function = _UserFunction(fun, jac, Bounded(x, lb, ub))
    engine = function.engine({**options, "tol": tol}, max_eval or math.inf)
    engine.start(function)
    recurrence, history = engine.recurrence, [engine.recurrence.best_value]

    def result(status: Status) -> Result:
        function.write(recurrence.best)
        return Result(
            x=x.clone(),
            fun=recurrence.best_value,
            lower_bound=engine.lower_bound,
            eta=recurrence.eta,
            n_iter=len(history) - 1,
            n_eval=engine.black_box.n_eval,
            status=status,
            history=history[:],
            success=engine.success,
            message=engine.message(status),
        )

    while engine.status == Status.RUNNING:
        if engine.black_box.n_eval == max_eval:
            return result(Status.MAX_EVAL)
        if max_iter is not None and engine.n_iter >= max_iter:
            return result(Status.MAX_ITER)
        try:
            engine.step(function)
        except BudgetSpent:
            engine.assess()
        history.append(recurrence.best_value)
        if callback is not None and asks_to_stop(callback(result(engine.status))) and engine.status == Status.RUNNING:
            return result(Status.CALLBACK)
    return result(engine.status)
