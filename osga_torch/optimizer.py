"""OSGA as a `torch.optim.Optimizer`."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from osga_torch.distributed import Shard, in_process_group
from osga_torch.engine import OPTIONS, Engine, check_options
from osga_torch.parameters import Bounded, Parameters, check_parameter
from osga_torch.status import Status

CHECKPOINT_VERSION = 1
# torch casts and rewrites the state that it finds under a parameter, but leaves that under any other key alone.
_STATE_KEY: Any = "osga"


class OSGA(Optimizer):
    """Minimises a convex loss over the box lb ≤ parameters ≤ ub, with no learning rate.

    The loss must be the same function at every call, so this is not for minibatch training.
    After each step the parameters hold the best point so far.

    Args:
        params: tensors, or parameter groups, which may have their own `lb` and `ub`.
        lb, ub: None, numbers, or tensors that broadcast to each parameter.
        history_size: quasi-Newton pairs to keep. None picks 5 to 50 by the size of the problem;
            0 is the paper's method, with no searches beside it.
        f_target: stop when the loss is at most this.
        q0: the constant in the prox function. None takes it from the problem.
        mu: a known modulus of strong convexity.
        delta, alpha_max, kappa, kappa_prime: the paper's rule for the step length.
        subproblem: "active-set", "breakpoints" or "root".
        distributed: whether the processes of torch.distributed, if any, solve one problem together.
    """

    def __init__(
        self,
        params: ParamsT,
        lb: Any = None,
        ub: Any = None,
        *,
        history_size: int | None = None,
        f_target: float | None = None,
        q0: float | None = None,
        mu: float = 0.0,
        delta: float = 0.9,
        alpha_max: float = 0.7,
        kappa: float = 0.5,
        kappa_prime: float = 0.5,
        subproblem: str = "active-set",
        distributed: bool = True,
    ) -> None:
        arguments = locals()
        options = {name: _plain(arguments[name]) for name in OPTIONS}
        check_options(options)
        super().__init__(params, {"lb": _plain(lb), "ub": _plain(ub), "distributed": distributed, **options})

    @property
    def lower_bound(self) -> float:
        """A number that the minimum is proven not to lie below; −∞ when nothing is proven."""
        return self._current()[1].lower_bound if self._has_state() else -math.inf

    @property
    def status(self) -> Status:
        """`running`, or why steps no longer move the parameters: `converged`, `stalled` or `target`."""
        return self._current()[1].status if self._has_state() else Status.RUNNING

    def reset(self) -> None:
        """Forget the model and the best loss, and start from the parameters as they are now.

        Call it whenever the objective changes, or the parameters are changed from outside.
        """
        self._run: tuple[Parameters, Engine] | None = None
        self._loaded: dict[str, Any] | None = None
        self._built_for: list[Any] = []

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The problem is then a new one, so this resets the optimizer."""
        super().add_param_group(param_group)
        group = self.param_groups.pop()
        for name in (*OPTIONS, "distributed"):
            if group[name] != self.defaults[name]:
                raise ValueError(f"{name} applies to the whole problem; a group may set only lb and ub")
        group["lb"], group["ub"] = _plain(group["lb"]), _plain(group["ub"])
        for tensor in group["params"]:
            check_parameter(tensor)
            Shard(tensor, False).box(group["lb"], group["ub"])
        self.param_groups.append(group)
        self.reset()

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """One iteration. `closure` computes the loss, calls `backward` on it and returns it.

        Returns the loss at the best point. If the closure raises, the parameters go back to that point.
        """
        if not callable(closure):
            raise TypeError("OSGA.step needs a closure that computes the loss, calls backward() and returns it")
        parameters, engine = self._current()
        parameters.closure = closure
        evaluations = engine.black_box.n_eval
        try:
            if not engine.started:
                engine.start(parameters)
            if engine.status == Status.RUNNING:
                engine.step(parameters)
            if engine.black_box.n_eval == evaluations:
                engine.recheck(parameters)  # Lightning needs the closure called at every step.
        finally:
            parameters.write(engine.recurrence.best)
            del parameters.closure
            if not engine.started:
                self.reset()
        return parameters.loss(engine.recurrence.best_value)

    def _has_state(self) -> bool:
        return self._run is not None or self._loaded is not None

    def _current(self) -> tuple[Parameters, Engine]:
        """The run in progress; a new one if bounds were replaced, or parameters frozen, cast or moved."""
        bounded = [
            Bounded(tensor, group["lb"], group["ub"])
            for group in self.param_groups
            for tensor in group["params"]
            if tensor.requires_grad
        ]
        if not bounded:
            raise ValueError("OSGA has nothing to optimise: no parameter has requires_grad=True")
        signature = [(*map(_identity, item), item.tensor.dtype, item.tensor.device) for item in bounded]
        if self._run is None or signature != self._built_for:
            group = self.param_groups[0]
            parameters = Parameters(bounded, group["distributed"] and in_process_group())
            engine = parameters.engine({name: group[name] for name in OPTIONS})
            if self._loaded is not None:
                engine.restore(self._loaded["engine"])
                parameters.loss_dtype = getattr(torch, self._loaded["loss_dtype"])
            self._run, self._loaded, self._built_for = (parameters, engine), None, signature
            self._bounded = bounded  # Keeps alive the objects whose ids the signature holds.
        return self._run

    def _snapshot(self) -> dict[str, Any]:
        if self._run is None:
            return self._loaded or {"version": CHECKPOINT_VERSION}
        parameters, engine = self._current()
        loss_dtype = str(parameters.loss_dtype).removeprefix("torch.")
        return {"version": CHECKPOINT_VERSION, "engine": engine.state(), "loss_dtype": loss_dtype}

    def state_dict(self) -> dict[str, Any]:
        """A versioned snapshot that loads with `weights_only=True`, and resumes bit for bit."""
        self.state[_STATE_KEY] = self._snapshot()
        try:
            return super().state_dict()
        finally:
            del self.state[_STATE_KEY]

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        previous = self.__dict__.copy()
        try:
            super().load_state_dict(state_dict)
            if self._has_state():
                self._current()
        except ValueError:
            self.__dict__.update(previous)
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "state": {_STATE_KEY: self._snapshot()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling, deepcopy and `load_state_dict` all arrive here."""
        snapshot = state["state"].get(_STATE_KEY, {})
        if snapshot.get("version") != CHECKPOINT_VERSION:
            found = f"has version {snapshot['version']}" if "version" in snapshot else "is not from OSGA"
            raise ValueError(f"this checkpoint {found}; this release reads version {CHECKPOINT_VERSION}")
        super().__setstate__({**state, "state": defaultdict(dict)})
        self.defaults.update({name: self.param_groups[0][name] for name in (*OPTIONS, "distributed")})
        self.reset()
        self._loaded = snapshot if "engine" in snapshot else None


def _plain(value: Any) -> Any:
    """NumPy values and lists as numbers or tensors, which a checkpoint can hold without pickling."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | list | tuple):
        return torch.from_numpy(np.array(value, dtype=np.float64))
    return value


def _identity(value: Any) -> Any:
    return id(value) if isinstance(value, Tensor) else value
