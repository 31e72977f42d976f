"""Choosing the torch device on the machine that runs a task."""

import contextlib
import os
import sys

import torch

from restoration.errors import InputError, warn

WORKER_NUMBER = "OSGA_WORKER_NUMBER"  # The environment variable that tells a local worker its number.


def _works(name: str) -> bool:
    try:
        torch.zeros(1, device=name).add_(1).item()
    except (RuntimeError, AssertionError, ImportError):
        return False
    return True


def _own_card() -> str:
    """Return this process's CUDA device. Workers that have numbers take the cards in turn."""
    number = int(os.environ.get(WORKER_NUMBER, 0))
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError, TypeError):  # This is no Dask worker, or its name is no number.
            number = int(distributed.get_worker().name)
    return f"cuda:{number % torch.cuda.device_count()}"


def worker_device(name: str, backend: str = "auto") -> torch.device:
    """Return the device of that name. "auto" gives a CUDA card if there is one that works, and otherwise the CPU."""
    if name != "auto":
        if not _works(name):
            raise InputError(f"the device {name!r} is not available")
        return torch.device(name)
    if backend != "numba" and torch.cuda.is_available():
        if _works(card := _own_card()):
            return torch.device(card)
        warn(f"torch lists {card} but cannot use it, so the CPU does the work")
    return torch.device("cpu")
