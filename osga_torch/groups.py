"""Parameter groups, and what other optimizers have taught people to put in them."""

import difflib
import warnings
from collections.abc import Collection
from typing import Any

_OTHERS_OPTIONS = (
    *("lr", "learning_rate", "momentum", "betas", "eps", "weight_decay", "maximize", "max_iter", "max_eval"),
    *("bounds", "lower", "upper", "lower_bound", "upper_bound", "low", "high", "min", "max"),
)


class _NoLearningRate(KeyError, TypeError):
    def __str__(self) -> str:
        return "OSGA has no learning rate, so a scheduler or a monitor of one has nothing to do; leave it out"


class Group(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise _NoLearningRate if key == "lr" else KeyError(key)


def warn_of_idle_keys(group: dict[str, Any], known: Collection[str]) -> None:
    """Keys such as `name` are a user's own, and pass in silence."""
    for key in group.keys() - {"params", "param_names", *known}:
        if difflib.get_close_matches(str(key).lower(), [*_OTHERS_OPTIONS, *known], cutoff=0.8):
            warnings.warn(f"OSGA ignores the group key {key!r}; a group may set only lb and ub", stacklevel=2)
