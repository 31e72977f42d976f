"""Whether an image can be restored whole."""

import contextlib
import math
from pathlib import Path

import psutil
import torch

from restoration.arrays.layout import Layout
from restoration.jobs.workers.cluster import worker_device
from restoration.options import is_auto
from restoration.psf.kernel import Unknown
from restoration.request import Request

# Peak copies of one scene, with a margin over what docs/benchmarks.md measures; and of the whole batch.
_LEAN_COPIES, _OTHER_COPIES, _BATCH_COPIES = 19, 36, 4
_HEAD_START_PLANES = 10  # ADMM's filters, which the channels share.


def available_memory() -> float:
    """The least of free memory, the container's limit and the address-space limit, in bytes."""
    process = psutil.Process()
    limits = [psutil.virtual_memory().available]
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss)
    for name, field in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            limits.append(limit - getattr(process.memory_info(), field, 0))
    return float(min(limits))


def fits_in_memory(layout: Layout, request: Request, itemsize: int, device: str) -> bool:
    reach = (0, 0, 0) if isinstance(request.psf, Unknown) else request.psf.shape
    scene = layout.channels * math.prod(size + more for size, more in zip(layout.volume, reach, strict=True))
    is_lean = request.solver.startswith("osga") or is_auto(request.regularizer)
    width = 8 if itemsize > 4 or request.needs_float64 else 4
    copies = _LEAN_COPIES if is_lean else _OTHER_COPIES
    if request.solver == "osga" and request.runs_until_settled and layout.rank == 2:
        copies += _HEAD_START_PLANES // layout.channels
    needed = width * (copies * scene + _BATCH_COPIES * math.prod(layout.shape))
    if (chosen := worker_device(device, request.backend)).type != "cuda":
        return needed <= 0.8 * available_memory()
    on_host = width * _BATCH_COPIES * math.prod(layout.shape)
    return needed <= 0.8 * torch.cuda.mem_get_info(chosen)[0] and on_host <= 0.8 * available_memory()
