"""Parameter groups: their keys, the mistakes that other optimizers teach, and noticing when a group is edited."""

import dataclasses
import difflib
import functools
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from osga_torch.box import fill_open
from osga_torch.domains import Domain
from osga_torch.options import OPTIONS

CONSTRAINT_KEYS = ("lb", "ub", "domain", "l1")  # Each group has its own.
SHARED_KEYS = (*OPTIONS, "distributed")  # These apply to the whole problem, so all groups must agree on them.

_TORCH_KEYS = ("params", "param_names")
_METHOD_KEYS = ("lr", "learning_rate", "momentum", "betas", "eps", "max_iter", "max_eval", *SHARED_KEYS)
_BOUND_KEYS = ("bounds", "lower", "upper", "lower_bound", "upper_bound", "low", "high", "min", "max", "lb", "ub")
_ADVICE = {
    **dict.fromkeys(_BOUND_KEYS, "give the bounds as lb and ub"),
    **dict.fromkeys(("domain", "constraint", "simplex", "max_norm"), "give domain=Simplex(...) or domain=Ball(...)"),
    **dict.fromkeys(("l1", "l1_penalty", "l1_weight", "lasso"), "give the weight of the penalty as l1"),
    **dict.fromkeys(("weight_decay", "l2"), "add the penalty to the loss"),
    "maximize": "negate the loss",
}


class _NoLearningRate(KeyError, TypeError):
    def __str__(self) -> str:
        return "OSGA has no learning rate, so a scheduler or a monitor of one has nothing to do; leave it out"


class Group(dict[str, Any]):
    """A parameter group that explains the absence of a learning rate to whatever looks for one."""

    def __missing__(self, key: str) -> Any:
        raise _NoLearningRate if key == "lr" else KeyError(key)


@functools.cache
def _likely_meaning(key: str) -> str | None:
    """Return the known key that a foreign one resembles, or None for a key of the user's own, such as `name`."""
    return next(iter(difflib.get_close_matches(key.lower(), [*_ADVICE, *_METHOD_KEYS], cutoff=0.8)), None)


def _foreign_keys(group: dict[str, Any]) -> dict[Any, str | None]:
    return {key: _likely_meaning(str(key)) for key in group.keys() - {*_TORCH_KEYS, *CONSTRAINT_KEYS, *SHARED_KEYS}}


def refused_keys(group: dict[str, Any]) -> dict[Any, str]:
    """Return the keys that ask for a different problem than OSGA would solve, with advice for each."""

    def is_switched_off(value: Any, meaning: str) -> bool:
        return value is None or (meaning not in _BOUND_KEYS and isinstance(value, int | float) and value == 0)

    return {
        key: _ADVICE[meaning]
        for key, meaning in _foreign_keys(group).items()
        if meaning in _ADVICE and not is_switched_off(group[key], meaning)
    }


def check_keys(group: dict[str, Any]) -> None:
    """Raise an error for a key that would change the problem."""
    for key, advice in refused_keys(group).items():
        raise ValueError(f"OSGA has no group key {key!r}, and would solve a different problem without it; {advice}")


def warn_of_idle_keys(group: dict[str, Any]) -> None:
    """Warn of keys that tune another optimizer, and do nothing here."""
    for key, meaning in _foreign_keys(group).items():
        if meaning in _METHOD_KEYS:
            warnings.warn(f"OSGA ignores the group key {key!r}; a group may set lb, ub, domain and l1", stacklevel=2)


def shared_options(groups: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the options of the whole problem as Python values. Raise an error if the groups disagree on one."""
    options = [{name: _scalar(group[name]) for name in SHARED_KEYS} for group in groups]
    for name in SHARED_KEYS:
        if any(other[name] != options[0][name] for other in options[1:]):
            raise ValueError(f"{name} applies to the whole problem, so it must be the same in every group")
    return options[0]


def _scalar(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def plain(value: Any, key: str) -> Any:
    """Return a group's NumPy value or list as a number or tensor, which a checkpoint can hold without pickling."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray | list | tuple):
        return torch.from_numpy(np.array(fill_open(value, -math.inf if key == "lb" else math.inf), dtype=np.float64))
    return value


def fingerprint(value: Any) -> Any:
    """Return a token that changes when the value is replaced by a different one, or is written to in place."""
    if isinstance(value, Tensor):
        return id(value), value.sum().item() if value.is_inference() else value._version
    if isinstance(value, np.ndarray):
        return value.shape, hash(value.tobytes())
    if isinstance(value, list | tuple):
        return [fingerprint(item) for item in value]
    if isinstance(value, Domain):
        return type(value), [fingerprint(item) for item in domain_fields(value).values()]
    return value


def domain_fields(domain: Any) -> dict[str, Any]:
    """Return the arguments that rebuild a domain."""
    return {field.name: getattr(domain, field.name) for field in dataclasses.fields(domain)}
