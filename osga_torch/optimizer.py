"""OSGA as a `torch.optim.Optimizer`."""

import functools
import math
import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import Optimizer, ParamsT

from osga_torch import checkpoints, groups
from osga_torch.box import widest_dtype
from osga_torch.checkpoints import CHECKPOINT_VERSION, STATE_KEY
from osga_torch.distributed import Shard, in_process_group, is_sharded
from osga_torch.domains import Domain
from osga_torch.groups import CONSTRAINT_KEYS, SHARED_KEYS, Group, fingerprint
from osga_torch.modes import plain_torch
from osga_torch.options import OPTIONS, check_options
from osga_torch.parameters import Parameters
from osga_torch.run import Run
from osga_torch.status import Status
from osga_torch.variables import Variable, check_variable, feasible_set

_ACCUMULATED = (
    "OSGA discards the gradients that were accumulated before step(), and minimises only what the closure computes. "
    "Sum all batches inside the closure; under Lightning, set accumulate_grad_batches=1 and use one full batch."
)


class _Solve(NamedTuple):
    """A run in progress, with the problem that it was started for."""

    parameters: Parameters
    engine: Run
    trainable: list[bool]
    settings: list[Any]  # The fingerprint of the groups.


class OSGA(Optimizer):
    """Minimises a convex loss over bounds and a domain, with no learning rate.

    The loss must be the same function at every call, so this is not for minibatch training. After each step the
    parameters hold the best point so far. Editing `param_groups` starts a new run from that point.

    Args:
        params: Tensors, or parameter groups, which may have their own `lb`, `ub`, `domain` and `l1`.
        lb: The lower bound: None, a number, or a tensor that broadcasts to each parameter. Complex ones take none.
        ub: The upper bound, likewise.
        domain: None, a `Simplex` for each parameter, or a `Ball` for all the parameters of a group together.
        l1: The weight of the penalty l1·‖parameters‖₁, which is added to the loss. Its zeros are exact.
        tol: The run stops once loss − lower_bound ≤ tol·|loss| is proven. None asks for about as much as the dtype
            allows, and also stops at a point that is first-order optimal to rounding.
        history_size: The number of quasi-Newton pairs to keep. None chooses by the size of the problem, and 0 gives
            the paper's method, with no searches beside it.
        f_target: The run stops when the loss is at most this.
        q0: The constant in the prox function. None takes it from the problem.
        mu: A known modulus of strong convexity of the loss.
        delta: The share of the predicted fall in the error factor η that counts as a successful step.
        alpha_max: The largest step α.
        kappa: After a step that fails, α shrinks by the factor exp(−kappa).
        kappa_prime: The rate at which α grows after a successful step.
        subproblem: "active-set"; or, without `domain` and `l1`, also "breakpoints" or "root".
        distributed: Whether the processes of torch.distributed, if there are any, solve one problem together.
    """

    def __init__(
        self,
        params: ParamsT,
        lb: Any = None,
        ub: Any = None,
        domain: Domain | None = None,
        l1: Any = 0.0,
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
        options = groups.shared_options([arguments])
        check_options({name: options[name] for name in OPTIONS})
        super().__init__(params, {name: arguments[name] for name in CONSTRAINT_KEYS} | options)

    @property
    def lower_bound(self) -> float:
        """A number that the minimum is proven not to lie below. It is −∞ when nothing is proven."""
        return float(solve.engine.lower_bound) if (solve := self._valid_solve()) else -math.inf

    @property
    def status(self) -> Status:
        """`running`, or the reason that steps no longer move the parameters: `converged`, `stalled` or `target`."""
        return solve.engine.status if (solve := self._valid_solve()) else Status.RUNNING

    @property
    def success(self) -> bool:
        """Whether the gap is proven, or the parameters are first-order optimal to rounding."""
        return bool(solve.engine.success) if (solve := self._valid_solve()) else False

    @property
    def message(self) -> str:
        """A sentence that gives the ground for success, or else explains the status."""
        return solve.engine.message(solve.engine.status) if (solve := self._valid_solve()) else Status.RUNNING.message

    def zero_grad(self, set_to_none: bool = True) -> None:
        self._was_zeroed = True
        super().zero_grad(set_to_none)

    def reset(self) -> None:
        """Forget the model and the best loss, and start from the parameters as they are now.

        Call it whenever the objective changes.
        """
        self._solve: _Solve | None = None
        self._was_zeroed, self._gradients_left = False, self._gradients()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters. The problem is then a new one, so this resets the optimizer."""
        if self.param_groups:
            self.defaults.update(groups.shared_options(self.param_groups))
        super().add_param_group(param_group)
        group = Group(self.param_groups.pop())
        groups.check_keys(group)
        groups.warn_of_idle_keys(group)
        groups.shared_options([self.defaults, group])
        variables = _variables(group, 0)
        for variable in variables:
            check_variable(variable)
            Shard(variable.tensor, False).box(variable.lb, variable.ub)
        if not all(variable.has_only_bounds for variable in variables):
            device = variables[0].tensor.device
            feasible_set(variables, 0, torch.empty(0, dtype=widest_dtype(device), device=device))
        self.param_groups.append(group)
        self.reset()

    # OSGA decides on the host after every evaluation, so there is no graph to capture. A compiled closure stays
    # compiled. Unlike torch.compiler.disable, this decorator imports the compiler only when it is called.
    @torch._disable_dynamo
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Make one iteration, and return the loss at the best point, with any l1 penalty.

        `closure` computes the loss, calls `backward` on it and returns it. If it raises an exception, the parameters
        go back to the best point.
        """
        if closure is None and checkpoints.called_by_distributed_checkpoint():
            return torch.tensor(math.nan)  # That package calls this only to make the state exist.
        if not callable(closure):
            raise TypeError("OSGA.step needs a closure that computes the loss, calls backward() and returns it")
        trainable = self._trainable()
        if not any(trainable):
            raise ValueError("OSGA has nothing to optimise: no parameter has requires_grad=True")
        with plain_torch() as modes:
            parameters, engine, *_ = self._solve = self._valid_solve() or self._new_solve(trainable)
            parameters.closure = functools.partial(modes.call, closure)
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
                self._versions_left = self._versions()
                del parameters.closure
                if not engine.started:
                    self.reset()
            if accumulated and not self._was_zeroed:
                warnings.warn(_ACCUMULATED, RuntimeWarning, stacklevel=2)
            self._gradients_left = self._gradients()
            return parameters.loss(engine.recurrence.best_value)

    def _tensors(self) -> list[Tensor]:
        return [tensor for group in self.param_groups for tensor in group["params"]]

    def _trainable(self) -> list[bool]:
        return [tensor.requires_grad for tensor in self._tensors()]

    def _gradients(self) -> list[Any]:
        """Return a token that changes whenever a backward pass leaves something in the parameters."""
        return [fingerprint(tensor.grad) for tensor in self._tensors() if tensor.grad is not None]

    def _versions(self) -> list[Any]:
        """Return a token that changes whenever a parameter is written to."""
        return fingerprint(self._tensors())

    def _settings(self) -> list[Any]:
        """Return a token that changes whenever a group is edited, or a parameter is cast or moved."""
        return [
            (
                [(id(tensor), tensor.dtype, tensor.device) for tensor in group["params"]],
                [fingerprint(group[key]) for key in (*CONSTRAINT_KEYS, *SHARED_KEYS)],
                groups.refused_keys(group),
            )
            for group in self.param_groups
        ]

    def _valid_solve(self) -> _Solve | None:
        """Return the run in progress, unless the problem or the parameters have been changed from outside since.

        Freezing the whole model, as for validation, is no change.
        """
        solve, trainable = self._solve, self._trainable()
        if solve is None or solve.settings != self._settings() or (any(trainable) and trainable != solve.trainable):
            return None
        is_running = hasattr(solve.parameters, "closure")
        if not is_running and self._versions() != self._versions_left:
            with plain_torch():
                return solve if solve.parameters.equal(solve.engine.recurrence.best) else None
        return solve

    def _new_solve(self, trainable: list[bool]) -> _Solve:
        """Return a run that starts from the present values of the parameters that are marked as trainable."""
        variables = [one for index, group in enumerate(self.param_groups) for one in _variables(group, index)]
        variables = [variable for variable, is_trained in zip(variables, trainable, strict=True) if is_trained]
        for group in self.param_groups:
            groups.check_keys(group)
        for variable in variables:
            check_variable(variable)
        options = groups.shared_options(self.param_groups)
        parameters = Parameters(variables, options.pop("distributed") and in_process_group())
        self._versions_left = self._versions()
        # A fingerprint holds the ids of tensors, so those must stay alive for as long as it is compared.
        self._fingerprinted = [dict(group) for group in self.param_groups]
        return _Solve(parameters, parameters.engine(options), trainable, self._settings())

    def _snapshot(self) -> dict[str, Any]:
        if (solve := self._valid_solve()) is None:
            return {"version": CHECKPOINT_VERSION}
        return {
            "version": CHECKPOINT_VERSION,
            "engine": solve.engine.state(),
            "loss_dtype": str(solve.parameters.loss_dtype).removeprefix("torch."),
            "trainable": list(solve.trainable),
        }

    def state_dict(self) -> dict[str, Any]:
        """Return a versioned snapshot that loads with `weights_only=True`, and resumes bit for bit."""
        if checkpoints.called_by_distributed_checkpoint():
            first, *others = [tensor for tensor in self._tensors() if tensor.requires_grad] or self._tensors()
            self.state.update({tensor: {STATE_KEY: 0} for tensor in others})
            self.state[first] = checkpoints.pack(self._snapshot(), any(map(is_sharded, self._tensors())))
        else:
            self.state[STATE_KEY] = self._snapshot()
        try:
            state_dict = super().state_dict()
        finally:
            self.state.clear()
        return {**state_dict, "param_groups": [checkpoints.stored_group(group) for group in state_dict["param_groups"]]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a snapshot, with its bounds, domains and options. One that is refused changes nothing."""
        previous = {**self.__dict__, "defaults": dict(self.defaults)}
        try:
            snapshot = checkpoints.unpack(state_dict["state"], any(map(is_sharded, self._tensors())))
            super().load_state_dict({**state_dict, "state": {STATE_KEY: snapshot}})
        except ValueError:
            self.__dict__.update(previous)
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "state": {STATE_KEY: self._snapshot()}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore the groups and the run. Unpickling, deepcopy and `load_state_dict` all arrive here."""
        stored = state["state"].get(STATE_KEY, {})
        snapshot = checkpoints.migrated(stored)
        restored = [checkpoints.restored_group(group, stored["version"]) for group in state["param_groups"]]
        super().__setstate__({**state, "state": defaultdict(dict), "param_groups": restored})
        self.defaults = {"domain": None, "l1": 0.0, **self.defaults, **{key: restored[0][key] for key in SHARED_KEYS}}
        self.reset()
        if "engine" in snapshot:
            with plain_torch():
                solve = self._new_solve(snapshot.get("trainable") or self._trainable())
                solve.engine.restore(snapshot["engine"])
            solve.parameters.note_loss_dtype(getattr(torch, snapshot["loss_dtype"]))
            self._solve = solve


def _variables(group: dict[str, Any], index: int) -> list[Variable]:
    return [
        Variable(tensor, group["lb"], group["ub"], group["domain"], group["l1"], index) for tensor in group["params"]
    ]
