"""A result as the JSON object that the command prints and `restore_file` returns."""

import math
from pathlib import Path
from typing import Any

from restoration.errors import InputError, describe
from restoration.result import Restoration

Summary = dict[str, Any]

_REPORTED = (
    *("objective", "lower_bound", "lam", "bounds", "motion", "noise", "regularizer", "gamma", "kind"),
    *("n_iter", "status", "message", "solver", "backend", "changed", "expected_gain", "checks"),
)


def summarise(result: Restoration, times: dict[str, float], output: Path) -> Summary:
    """Return the summary of a result that is saved as `output`."""
    summary = {name: getattr(result, name) for name in _REPORTED} | times | {"output": str(output)}
    names = result.account.request.subject.channel_names if result.account else ()
    return summary | ({"channels": names} if len(names) > 1 else {}) | {"record": result.record}


def failure(error: Exception) -> Summary:
    """Return the summary of a file that failed with this error."""
    return {"status": "failed", "error": describe(error), "bad_input": isinstance(error, InputError)}


def outcome_of(summary: Summary) -> str:
    """Return "improved", "unchanged" or "failed"."""
    return "failed" if "error" in summary else "improved" if summary.get("changed", True) else "unchanged"


def as_json(value: Any) -> Any:
    """Return the value in JSON's types: lists for tuples, text for enumerations, and None for infinity and NaN."""
    if isinstance(value, dict):
        return {key: as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(item) for item in value]
    if isinstance(value, str):
        return str(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: Any, digits: int = 6) -> str:
    """Return a value as short text for a person: rounded, and with at most six items of a list."""
    if isinstance(value, list | tuple):
        return ", ".join(as_text(item, digits) for item in value[:6]) + ", …" * (len(value) > 6)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)
