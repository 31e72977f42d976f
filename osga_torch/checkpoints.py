"""The versions of the checkpoint, the stored form of a group, and the form for torch.distributed.checkpoint."""

import inspect
import io
import math
import warnings
from typing import Any

import torch
import torch.distributed as dist

from osga_torch import groups
from osga_torch.domains import DOMAINS

CHECKPOINT_VERSION = 3
STATE_KEY: Any = "osga"  # torch casts the state that it finds under a parameter, but leaves this key alone.


def migrated(snapshot: dict[str, Any]) -> dict[str, Any]:
    """Return the snapshot in the current version. The one that is given stays as it is."""
    if snapshot.get("version") not in range(1, CHECKPOINT_VERSION + 1):
        found = f"has version {snapshot['version']}" if "version" in snapshot else "is not from OSGA"
        raise ValueError(f"this checkpoint {found}; this release reads versions 1 to {CHECKPOINT_VERSION}")
    if "engine" in snapshot:
        for migrate in (_engine_from_version_1, _engine_from_version_2)[snapshot["version"] - 1 :]:
            snapshot = {**snapshot, "engine": migrate(snapshot["engine"])}
    return {**snapshot, "version": CHECKPOINT_VERSION}


def _engine_from_version_1(engine: dict[str, Any]) -> dict[str, Any]:
    """Add what the tests of optimality and convexity remember in version 2."""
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
    # Version 1 could stop too soon, so the next step decides anew whether the run is finished.
    return {**engine, "stop": "running"}


def _engine_from_version_2(engine: dict[str, Any]) -> dict[str, Any]:
    """Add what the test for nearly flat directions remembers in version 3."""
    if (searches := engine["searches"]) is None:
        return engine
    search = searches["quasi_newton"]
    search = {
        **search,
        "curvature": {**search["curvature"], "energies": [0.0] * len(search["curvature"]["steps"])},
        "refining": False,
        "least_promise": math.inf,
        "least_promise_at": 0,
        "worst_condition": 1.0,
        "worst_condition_at": 0.0,
    }
    # Version 2 claimed first-order optimality without that test, so the next step makes the claim anew.
    stop = "running" if engine["stop"] == "stalled" and searches["optimal_value"] < math.inf else engine["stop"]
    searches = {**searches, "quasi_newton": search, "stationary_value": math.inf, "optimal_value": math.inf}
    return {**engine, "searches": searches, "stop": stop}


def stored_group(group: dict[str, Any]) -> dict[str, Any]:
    """Return the group with only numbers, strings and tensors in its constraints and options."""
    stored = {**group, **{key: groups.plain(group[key], key) for key in ("lb", "ub", "l1", *groups.SHARED_KEYS)}}
    if (domain := group["domain"]) is not None:
        arguments = {key: groups.plain(value, key) for key, value in groups.domain_fields(domain).items()}
        stored["domain"] = {"name": type(domain).__name__, **arguments}
    return stored


def restored_group(stored: dict[str, Any], version: int) -> groups.Group:
    """Return the parameter group that a checkpoint of this version describes."""
    group = groups.Group(stored)
    if version < 3:
        # These versions solved the problem without any such keys, and version 1 had no tol.
        group.update(domain=None, l1=0.0, tol=group.get("tol"))
        for key in groups.refused_keys(group):
            warnings.warn(f"the checkpoint's group key {key!r} never had an effect, and is dropped", stacklevel=2)
            del group[key]
    elif isinstance(arguments := group["domain"], dict):
        group["domain"] = DOMAINS[arguments["name"]](**{key: arguments[key] for key in arguments.keys() - {"name"}})
    return group


def called_by_distributed_checkpoint() -> bool:
    """Return whether torch.distributed.checkpoint is among the callers.

    That package takes state only under parameters, and has no hook by which an optimizer could learn of it.
    """
    frame = inspect.currentframe()
    while frame is not None and not frame.f_globals.get("__name__", "").startswith("torch.distributed.checkpoint"):
        frame = frame.f_back
    return frame is not None


def _packed_key(sharded: bool) -> str:
    return f"{STATE_KEY}-{dist.get_rank()}" if sharded else STATE_KEY


def pack(snapshot: dict[str, Any], sharded: bool) -> dict[str, bytes]:
    """Return the snapshot as bytes. That package loads in place, and a new optimizer has no vectors to load into."""
    file = io.BytesIO()
    torch.save(snapshot, file)
    return {_packed_key(sharded): file.getvalue()}


def unpack(state: dict[Any, Any], sharded: bool) -> dict[str, Any]:
    """Return the snapshot in an optimizer's state, whether or not it was packed."""
    for entry in state.values():
        if isinstance(packed := entry.get(_packed_key(sharded)), bytes):
            return torch.load(io.BytesIO(packed), map_location="cpu", weights_only=True)
    return state.get(STATE_KEY, {})
