"""Deciding whether an image can be restored whole, or must go in tiles."""

import math

from restoration.arrays.layout import Layout
from restoration.formats.picture import Origin
from restoration.jobs.one.memory_limits import available_cuda_memory, available_memory
from restoration.jobs.workers.devices import worker_device
from restoration.options import is_auto
from restoration.psf.kernel import Unknown
from restoration.request import Request

# The peak memory of a solve, in copies of one image with the PSF's margin. Each leaves a little to spare.
_LEAN_COPIES = 19  # OSGA, and the learned prior.
_SPLITTING_COPIES = 36  # ADMM and the other solvers that keep a variable for each direction of the gradient.
_DEPTH_COPIES = 6  # What the third direction of a stack adds to those.
_TGV_COPIES = 45
_HEAD_START_PLANES = 10  # The filters of the ADMM run that gives OSGA its start. The channels share them.
_BATCH_COPIES = 4  # Copies of the whole array: the input, the result, and both as they are stored.
_USABLE_SHARE = 0.8


def _copies(layout: Layout, request: Request) -> int:
    """Return the peak number of copies. Where the solver is still to be chosen, allow for the hungriest."""
    if request.regularizer == "tgv":
        return _TGV_COPIES * (2 if layout.rank == 3 else 1)  # A stack has twice as many second derivatives.
    solver = request.known_solver or "auto"
    if solver.startswith("osga"):
        has_head_start = solver == "osga" and request.runs_until_settled and layout.rank == 2
        return _LEAN_COPIES + has_head_start * (_HEAD_START_PLANES // layout.channels)
    is_photo = layout.rank == 2 and (request.subject.origin is Origin.CAMERA or request.kind == "photo")
    is_learned = request.regularizer == "learned" or (is_auto(request.regularizer) and is_photo)
    return _LEAN_COPIES if is_learned else _SPLITTING_COPIES + _DEPTH_COPIES * (layout.rank == 3)


def fits_in_memory(layout: Layout, request: Request, itemsize: int, device: str, share: float = math.inf) -> bool:
    """Return whether the whole image can be solved at once on that device.

    `itemsize` is the bytes of one stored sample, and `share` is the most host memory, in bytes, that may be counted on.
    """
    margins = (0, 0, 0) if isinstance(request.psf, Unknown) else request.psf.shape
    scene = layout.channels * math.prod(size + margin for size, margin in zip(layout.volume, margins, strict=True))
    sample_bytes = 8 if itemsize > 4 or request.needs_float64 else 4
    for_batch = sample_bytes * _BATCH_COPIES * math.prod(layout.shape)
    needed = sample_bytes * _copies(layout, request) * scene + for_batch
    on_host = _USABLE_SHARE * min(available_memory(), share)
    if (chosen := worker_device(device, request.backend)).type != "cuda":
        return needed <= on_host
    return needed <= _USABLE_SHARE * available_cuda_memory(chosen) and for_batch <= on_host
