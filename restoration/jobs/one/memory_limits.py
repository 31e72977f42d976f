"""How much memory this process can still take, under every limit that may be set on it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
import torch

_OWN_CGROUPS, _CGROUP_ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By the controller's name in /proc/self/cgroup, which version 2 leaves empty: the files with the group's limits, the
# file with its usage, and the prefix of its totals in memory.stat.
_CGROUP_FILES = {
    "": (("memory.max", "memory.high"), "memory.current", ""),
    "memory": (("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def available_memory() -> float:
    """Return the bytes of host memory that are free within the tightest limit."""
    return float(min(psutil.virtual_memory().available, *_rlimit_room(), *_cgroup_room(), *_slurm_room()))


def available_cuda_memory(device: torch.device) -> float:
    """Return the free bytes on a card. The driver counts torch's cache of freed tensors as used, but it is free."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return float(torch.cuda.mem_get_info(device)[0] + cached)


def _rlimit_room() -> Iterator[float]:
    """Yield the room under `ulimit -v` and `ulimit -d`."""
    process = psutil.Process()
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        limit = process.rlimit(getattr(psutil, name))[0] if hasattr(psutil, name) else 0
        yield limit - getattr(process.memory_info(), field, 0) if limit > 0 else float("inf")


def _cgroup_room() -> Iterator[float]:
    """Yield the room in this process's control group and in each one above it.

    Containers, systemd and most SLURM clusters set their limits there, often on a parent of the process's own group.
    """
    for line in _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        for controller in set(controllers.split(",")) & set(_CGROUP_FILES):
            own = PurePosixPath(path.lstrip("/"))
            limit_files, usage_file, prefix = _CGROUP_FILES[controller]
            for folder in (_CGROUP_ROOT / controller / group for group in (own, *own.parents)):
                for limit_file in limit_files:
                    with contextlib.suppress(OSError, ValueError):  # No limit is set: it is missing, or says "max".
                        yield int((folder / limit_file).read_text()) - _cgroup_usage(folder, usage_file, prefix)


def _cgroup_usage(folder: Path, usage_file: str, prefix: str) -> int:
    """Return the bytes that a control group uses, without its file cache, which the kernel frees on demand."""
    try:
        usage = int((folder / usage_file).read_text())
        totals = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return psutil.Process().memory_info().rss
    return usage - sum(int(totals.get(f"{prefix}{name}", 0)) for name in ("active_file", "inactive_file"))


def _slurm_room() -> Iterator[float]:
    """Yield the room in a SLURM allocation, which some clusters enforce by watching jobs and not by control groups."""
    with contextlib.suppress(ValueError):
        for_each_cpu = int(os.environ.get("SLURM_MEM_PER_CPU", 0)) * int(os.environ.get("SLURM_CPUS_ON_NODE", 1))
        if megabytes := int(os.environ.get("SLURM_MEM_PER_NODE", 0)) or for_each_cpu:
            yield megabytes * 2**20 - psutil.Process().memory_info().rss
