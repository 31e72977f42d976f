"""The options that `OSGA` and `minimize` share, and the checks on them."""

import math
from dataclasses import fields
from typing import Any

from osga_torch.recurrence import Settings

STOPPING_OPTIONS = ("tol", "f_target")
METHOD_OPTIONS = ("history_size", "q0", "mu", "delta", "alpha_max", "kappa", "kappa_prime", "subproblem")
OPTIONS = (*STOPPING_OPTIONS, *METHOD_OPTIONS)


def check_options(options: dict[str, Any]) -> Settings:
    """Raise an error for an unknown or invalid option, and return the settings of the recurrence."""
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(OPTIONS)}")
    if (tol := options.get("tol")) is not None and not tol >= 0:
        raise ValueError(f"tol must be at least 0, not {tol}")
    history_size, f_target = options.get("history_size"), options.get("f_target")
    if history_size is not None and (not isinstance(history_size, int) or history_size < 0):
        raise ValueError(f"history_size must be a whole number, at least 0, or None, not {history_size!r}")
    if getattr(f_target, "ndim", 0):
        raise TypeError("f_target must be one number; in a batch it applies to every problem")
    if f_target is not None and math.isnan(f_target):
        raise ValueError("f_target must not be NaN")
    return Settings(**{field.name: options[field.name] for field in fields(Settings) if field.name in options})
