"""OSGA as a function, in the manner of `scipy.optimize.minimize`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from osga_torch import implicit
from osga_torch.black_box import BudgetSpent
from osga_torch.box import make_box
from osga_torch.distributed import in_process_group, is_sharded
from osga_torch.parameters import Bounded, Parameters, check_parameter
from osga_torch.status import Status, asks_to_stop

_DEFAULT_MAX_ITER = 1000
_STATIONARY = 1e-3  # At a smooth minimum, Newton's step is a smaller share of x than this.
_CUT_GRAPH = (
    "the problem has tensors that need gradients, and the result carries none to them: pass differentiable=True, "
    "or call minimize under torch.no_grad()"
)
_NOT_SMOOTH = (
    "the gradient is not zero at the result, which lies on a kink or short of the minimum; what is differentiated "
    "is the minimum of the smooth piece of the loss at that point, which may be far from the truth"
)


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
        self._is_plain = not self.sharded and self._argument.dtype in (torch.float32, torch.float64)
        self.closure = self._call

    def write(self, x: Tensor) -> None:
        self._point = x  # `fun` gets a copy anyway, so a plain argument need not be written first.
        if not self._is_plain:
            super().write(x)

    def argument(self) -> Tensor:
        """A copy of the point that was last written."""
        return (self._point.view(self._argument.shape) if self._is_plain else self._argument).clone()

    def _call(self) -> Any:
        self._x = self.argument().requires_grad_(not self._jac)
        self._output = self._fun(self._x)
        if not self._jac:
            return self._output
        if not isinstance(self._output, tuple | list) or len(self._output) != 2:
            raise TypeError("with jac=True, fun must return (value, subgradient)")
        return self._output[0]

    def uses_others(self) -> bool:
        """Whether the last value depends on any tensor but x that needs gradients."""
        waiting, seen = [getattr(self._output[0] if self._jac else self._output, "grad_fn", None)], {None}
        while waiting:
            if (node := waiting.pop()) not in seen:
                seen.add(node)
                if getattr(node, "variable", self._x) is not self._x:
                    return True
                waiting += [following for following, _ in node.next_functions]  # type: ignore[union-attr]
        return False

    def gradients(self) -> list[Tensor | None]:
        if self._jac:
            gradient = torch.as_tensor(self._output[1], dtype=self._x.dtype, device=self._x.device)
            if gradient.shape != self._x.shape:
                raise ValueError(f"the subgradient has shape {tuple(gradient.shape)}, but x has {tuple(self._x.shape)}")
            return [gradient]
        if not getattr(self._output, "requires_grad", False):
            raise TypeError("fun's value has no gradient: compute it with torch operations, or pass jac=True")
        return list(torch.autograd.grad(self._output, self._x, materialize_grads=True))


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
    differentiable: bool = False,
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
        differentiable: the result's `x` then carries gradients to the bounds, and to the tensors that `fun` uses.
            `fun` must have second derivatives at the minimum.
        options: those of `OSGA`.
    """
    is_tracked = torch.is_grad_enabled()
    result, uses_others = _minimize(fun, x0, lb, ub, max_iter, max_eval, jac, callback, options | {"tol": tol})
    if is_tracked and differentiable:
        return replace(result, x=_with_gradients(result.x, fun, jac, lb, ub))
    if is_tracked and (uses_others or any(getattr(bound, "requires_grad", False) for bound in (lb, ub))):
        warnings.warn(_CUT_GRAPH, RuntimeWarning, stacklevel=2)
    return result


def _with_gradients(x: Tensor, fun: Callable[[Tensor], Any], jac: bool, lb: Any, ub: Any) -> Tensor:
    pairs, unpaired = (torch.view_as_real, torch.view_as_complex) if x.is_complex() else (torch.clone, torch.clone)
    slope = implicit.slope_of(lambda point: fun(unpaired(point)))

    def gradient_at(point: Tensor) -> Tensor:
        gradient = fun(unpaired(point))[1] if jac else None
        if jac and not isinstance(gradient, Tensor):
            raise TypeError("with differentiable=True, the subgradient must be computed by torch operations")
        return slope(point) if gradient is None else pairs(gradient.to(x.dtype))

    point = pairs(x)
    lower, upper = (
        torch.as_tensor(end).to(point).view(point.shape if torch.is_tensor(end) else ())
        for end in make_box(lb, ub, point)
    )
    gradient = gradient_at(point).detach()
    # A bound may be reached only in the limit, and where lb = ub the gradient tells which of them holds.
    near = torch.finfo(point.dtype).eps ** 0.5 * point.abs().amax()
    at_lower, at_upper = (point - lower <= near) & (gradient >= 0), (upper - point <= near) & (gradient < 0)
    is_free = ~(at_lower | at_upper)
    freedom = implicit.Freedom(lambda v: v * is_free, lambda v: v * is_free)
    with warnings.catch_warnings(action="ignore"):
        step = implicit.Linearisation(point, gradient_at).solve(freedom, gradient)[0]
    if step.norm() > _STATIONARY * point.norm() or (not step.any() and (gradient * is_free).norm() > _STATIONARY):
        warnings.warn(_NOT_SMOOTH, RuntimeWarning, stacklevel=3)
    point = implicit.on_bounds(point, at_lower, lb, at_upper, ub)
    return unpaired(implicit.with_gradients(point, gradient_at, freedom))


@torch.inference_mode(False)
@torch.no_grad()
def _minimize(
    fun: Callable[[Tensor], Any],
    x0: Tensor,
    lb: Any,
    ub: Any,
    max_iter: int | None,
    max_eval: int | None,
    jac: bool,
    callback: Callable[[Result], bool | None] | None,
    options: dict[str, Any],
) -> tuple[Result, bool]:
    """And whether `fun` uses other tensors that need gradients."""
    if (max_iter is not None and max_iter < 0) or (max_eval is not None and max_eval < 1):
        raise ValueError("max_iter must be at least 0, and max_eval at least 1")
    if max_iter is None and max_eval is None:
        max_iter = _DEFAULT_MAX_ITER
    x = (x0.detach() if isinstance(x0, Tensor) else torch.as_tensor(x0)).clone()
    if not (x.is_floating_point() or x.is_complex()):
        x = x.to(torch.get_default_dtype())
    check_parameter(x)
    function = _UserFunction(fun, jac, Bounded(x, lb, ub))
    engine = function.engine(options, max_eval or math.inf)
    engine.start(function)
    uses_others = function.uses_others()
    recurrence, history = engine.recurrence, [engine.recurrence.best_value]

    def result(status: Status) -> Result:
        function.write(recurrence.best)
        return Result(
            x=function.argument(),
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
            return result(Status.MAX_EVAL), uses_others
        if max_iter is not None and engine.n_iter >= max_iter:
            return result(Status.MAX_ITER), uses_others
        try:
            engine.step(function)
        except BudgetSpent:
            engine.assess()
        history.append(recurrence.best_value)
        if callback is not None and asks_to_stop(callback(result(engine.status))) and engine.status == Status.RUNNING:
            return result(Status.CALLBACK), uses_others
    return result(engine.status), uses_others
