"""Whether an image can be restored whole."""

import contextlib
import math
from pathlib import Path

import psutil

from restoration.arrays.layout import Layout
from restoration.model.operators import extended_shape
from restoration.psf.kernel import Psf
from restoration.request import Request

# Peak copies of one scene, with a margin over what docs/benchmarks.md measures; and of the whole batch.
_OSGA_COPIES, _OTHER_COPIES, _BATCH_COPIES = 16, 36, 4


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


def fits_in_memory(layout: Layout, request: Request, itemsize: int) -> bool:
    margins = request.psf.margins if isinstance(request.psf, Psf) else [(0, 0)] * 3
    scene = layout.channels * math.prod(extended_shape(layout.volume, margins))
    copies = _OSGA_COPIES if request.solver.startswith("osga") else _OTHER_COPIES
    width = 8 if itemsize > 4 or request.needs_float64 else 4
    return width * (copies * scene + _BATCH_COPIES * math.prod(layout.shape)) <= 0.8 * available_memory()
