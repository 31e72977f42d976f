"""The checkpoint's versions, and its form for torch.distributed.checkpoint."""

import inspect
import io
import math
from typing import Any

import torch
import torch.distributed as dist

CHECKPOINT_VERSION = 2
STATE_KEY: Any = "osga"  # torch casts the state that it finds under a parameter, but leaves this alone.


def migrated(snapshot: dict[str, Any]) -> dict[str, Any]:
    """The snapshot in the current version. The one that is given stays as it is."""
    if snapshot.get("version") not in range(1, CHECKPOINT_VERSION + 1):
        found = f"has version {snapshot['version']}" if "version" in snapshot else "is not from OSGA"
        raise ValueError(f"this checkpoint {found}; this release reads versions 1 to {CHECKPOINT_VERSION}")
    if snapshot["version"] == 1 and "engine" in snapshot:
        return {**snapshot, "version": 2, "engine": _engine_from_version_1(snapshot["engine"])}
    return snapshot


def _engine_from_version_1(engine: dict[str, Any]) -> dict[str, Any]:
    """Version 2 adds what the tests for optimality and convexity remember."""
    engine = {**engine, "unbounded": False}
    engine["black_box"] = {**engine["black_box"], "noise": 0.0, "noise_at": 0.0, "excused": 0.0}
    if (searches := engine["searches"]) is not None:
        engine["searches"] = {
            **searches,
            "optimal_value": math.inf,
            "next_test": 0,
            "quasi_newton": {**searches["quasi_newton"], "gains": [], "promise": math.inf, "largest_gain": 0.0},
            "momentum": {**searches["momentum"], "unit": 1.0},
        }
    # Version 1 could stop too soon, so the run is judged again by its next step.
    return {**engine, "stop": "running"}


def called_by_distributed_checkpoint() -> bool:
    """That package takes state only under parameters, and has no hook by which an optimizer could learn of it."""
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("torch.distributed.checkpoint"):
        frame = frame.f_back
    return frame is not None


def _packed_key(sharded: bool) -> str:
    return f"{STATE_KEY}-{dist.get_rank()}" if sharded else STATE_KEY


def pack(snapshot: dict[str, Any], sharded: bool) -> dict[str, bytes]:
    """One opaque value, since that package loads in place, and a fresh optimizer has no vectors to load into."""
    file = io.BytesIO()
    torch.save(snapshot, file)
    return {_packed_key(sharded): file.getvalue()}


def unpack(state: dict[Any, Any], sharded: bool) -> dict[str, Any]:
    """The snapshot in an optimizer's state, whichever form it has."""
    for entry in state.values():
        if isinstance(packed := entry.get(_packed_key(sharded)), bytes):
            return torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True)
    return state.get(STATE_KEY, {})
