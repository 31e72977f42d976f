"""OSGA as a `torch.optim.Optimizer`."""

import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from osga_torch import checkpoints
from osga_torch.box import fill_open
from osga_torch.checkpoints import CHECKPOINT_VERSION, STATE_KEY
from osga_torch.distributed import Shard, in_process_group, is_sharded
from osga_torch.engine import OPTIONS, Engine, check_options
from osga_torch.groups import Group, warn_of_idle_keys
from osga_torch.parameters import Bounded, Parameters, check_parameter
from osga_torch.status import Status

_ACCUMULATED = (
    "OSGA discards the gradients that were accumulated before step(), and minimises only what the closure computes. "
    "Sum all batches inside the closure; under Lightning, set accumulate_grad_batches=1 and use one full batch."
)


class OSGA(Optimizer):
    """Minimises a convex loss over the box lb ≤ parameters ≤ ub, with no learning rate.

    The loss must be the same function at every call, so this is not for minibatch training.
    After each step the parameters hold the best point so far.

    Args:
        params: tensors, or parameter groups, which may have their own `lb` and `ub`.
        lb, ub: None, numbers, or tensors that broadcast to each parameter. Complex parameters take none.
        tol: stop once loss − lower_bound ≤ tol·|loss| is proven. None asks for about as much as the dtype allows,
            and also stops at a point that is first-order optimal to rounding.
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
        tol: float | None = None,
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
        super().__init__(params, {"lb": _plain(lb, -math.inf), "ub": _plain(ub), "distributed": distributed, **options})

    @property
    def lower_bound(self) -> float:
        """A number that the minimum is proven not to lie below; −∞ when nothing is proven."""
        return self._current()[1].lower_bound if self._has_state() else -math.inf

    @property
    def status(self) -> Status:
        """`running`, or why steps no longer move the parameters: `converged`, `stalled` or `target`."""
        return self._current()[1].status if self._has_state() else Status.RUNNING

    @property
    def success(self) -> bool:
        """Whether the gap is proven, or the parameters are first-order optimal to rounding."""
        return self._has_state() and self._current()[1].success

    @property
    def message(self) -> str:
        """Which of the two it is, or else what the status means."""
        return self._current()[1].message(self.status) if self._has_state() else self.status.message

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._was_zeroed = True
        super().zero_grad(set_to_none)

    def reset(self) -> None:
        """Forget the model and the best loss, and start from the parameters as they are now.

        Call it whenever the objective changes, or the parameters are changed from outside.
        """
        self._run: tuple[Parameters, Engine] | None = None
        self._loaded: dict[str, Any] | None = None
        self._built_for: list[Any] = []
        self._was_zeroed, self._gradients_left = False, self._gradients()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The problem is then a new one, so this resets the optimizer."""
        super().add_param_group(param_group)
        group = Group(self.param_groups.pop())
        warn_of_idle_keys(group, self.defaults)
        for name in (*OPTIONS, "distributed"):
            if group[name] != self.defaults[name]:
                raise ValueError(f"{name} applies to the whole problem; a group may set only lb and ub")
        group["lb"], group["ub"] = _plain(group["lb"], -math.inf), _plain(group["ub"])
        for tensor in group["params"]:
            check_parameter(tensor)
            Shard(tensor, False).box(group["lb"], group["ub"])
        self.param_groups.append(group)
        self.reset()

    # It decides on the host after every evaluation, so there is no graph to capture. A compiled closure stays compiled.
    @torch._disable_dynamo  # Unlike torch.compiler.disable, it imports the compiler only when it is called.
    @torch.inference_mode(False)
    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """One iteration. `closure` computes the loss, calls `backward` on it and returns it.

        Returns the loss at the best point. If the closure raises, the parameters go back to that point.
        """
        if closure is None and checkpoints.called_by_distributed_checkpoint():
            return torch.tensor(math.nan)  # It only wants the state to exist.
        if not callable(closure):
            raise TypeError("OSGA.step needs a closure that computes the loss, calls backward() and returns it")
        parameters, engine = self._current()
        parameters.closure = closure
        evaluations = engine.black_box.n_eval
        accumulated, self._was_zeroed = self._gradients() not in ([], self._gradients_left), False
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
        if accumulated and not self._was_zeroed:
            warnings.warn(_ACCUMULATED, RuntimeWarning, stacklevel=2)
        self._gradients_left = self._gradients()
        return parameters.loss(engine.recurrence.best_value)

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _gradients(self) -> list[Any]:
        """Changes whenever a backward pass leaves something in the parameters."""
        return [_identity(tensor.grad) for tensor in self._tensors() if tensor.grad is not None]

    def _has_state(self) -> bool:
        return self._run is not None or self._loaded is not None

    @torch.inference_mode(False)
    @torch.no_grad()
    def _current(self) -> tuple[Parameters, Engine]:
        """The run in progress; a new one if bounds were changed, or parameters frozen, cast or moved."""
        bounded = [
            Bounded(tensor, group["lb"], group["ub"])
            for group in self.param_groups
            for tensor in group["params"]
            if tensor.requires_grad
        ]
        if not bounded:
            raise ValueError("OSGA has nothing to optimise: no parameter has requires_grad=True")
        signature = [(id(x), x.dtype, x.device, _identity(lb), _identity(ub)) for x, lb, ub in bounded]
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
        if checkpoints.called_by_distributed_checkpoint():
            first, *others = (tensor for tensor in self._tensors() if tensor.requires_grad)
            self.state.update({tensor: {STATE_KEY: 0} for tensor in others})
            self.state[first] = checkpoints.pack(self._snapshot(), any(map(is_sharded, self._tensors())))
        else:
            self.state[STATE_KEY] = self._snapshot()
        try:
            return super().state_dict()
        finally:
            self.state.clear()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        previous = self.__dict__.copy()
        try:
            snapshot = checkpoints.unpack(state_dict["state"], any(map(is_sharded, self._tensors())))
            super().load_state_dict({**state_dict, "state": {STATE_KEY: snapshot}})
            if self._has_state():
                self._current()
        except ValueError:
            self.__dict__.update(previous)
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "state": {STATE_KEY: self._snapshot()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickling, deepcopy and `load_state_dict` all arrive here."""
        snapshot = checkpoints.migrated(state["state"].get(STATE_KEY, {}))
        groups = [Group({"tol": None, **group}) for group in state["param_groups"]]  # Version 1 has no tol.
        super().__setstate__({**state, "state": defaultdict(dict), "param_groups": groups})
        self.defaults.update({name: self.param_groups[0][name] for name in (*OPTIONS, "distributed")})
        self.reset()
        self._loaded = snapshot if "engine" in snapshot else None


def _plain(value: Any, no_bound: float = math.inf) -> Any:
    """NumPy values and lists as numbers or tensors, which a checkpoint can hold without pickling."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | list | tuple):
        return torch.from_numpy(np.array(fill_open(value, no_bound), dtype=np.float64))
    return value


def _identity(value: Any) -> Any:
    """For a tensor, it changes with every write in place too."""
    if not isinstance(value, Tensor):
        return value
    return id(value), value.sum().item() if value.is_inference() else value._version
