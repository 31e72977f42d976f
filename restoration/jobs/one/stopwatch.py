"""Timing a restoration. The time to compile kernels is reported apart, since that happens once on a machine."""

import contextlib
import time
from collections.abc import Iterator

from numba.core import event


@contextlib.contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dict that gets `seconds`, and `compile_seconds` if kernels were compiled, when the block ends."""
    times: dict[str, float] = {}
    compiling, begin = event.TimingListener(), time.perf_counter()
    with event.install_listener("numba:compile", compiling):
        yield times
    times["seconds"] = time.perf_counter() - begin
    if compiling.done:
        times |= {"seconds": times["seconds"] - compiling.duration, "compile_seconds": compiling.duration}
