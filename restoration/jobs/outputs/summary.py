"""A result as the JSON object that the command prints and `restore_file` returns."""

import math
from pathlib import Path
from typing import Any

from restoration.errors import InputError
from restoration.result import Restoration

Summary = dict[str, Any]

_REPORTED = (
    *("objective", "lower_bound", "lam", "bounds", "motion", "noise", "regularizer", "gamma"),
    *("n_iter", "status", "message", "solver", "backend", "changed"),
)


def summarise(result: Restoration, times: dict[str, float], output: Path) -> Summary:
    return {name: getattr(result, name) for name in _REPORTED} | times | {"output": str(output)}


def failure(error: Exception) -> Summary:
    return {"status": "failed", "error": str(error) or repr(error), "bad_input": isinstance(error, InputError)}


def as_json(value: Any) -> Any:
    """JSON has no tuples, enumerations, infinity or NaN."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, str):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(as_text(item, digits) for item in value[:6]) + ", …" * (len(value) > 6)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
