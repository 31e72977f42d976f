"""Timing a restoration, with the compiling of kernels apart: that happens once on a machine."""

import contextlib
import time
from collections.abc import Iterator

from numba.core import event


@contextlib.contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Gives the summary's entries, which are filled in when the block ends."""
    times: dict[str, float] = {}
    compiling, begin = event.TimingListener(), time.perf_counter()
    with event.install_listener("numba:compile", compiling):
        yield times
    times["seconds"] = time.perf_counter() - begin
    if compiling.done:
        times |= {"seconds": times["seconds"] - compiling.duration, "compile_seconds": compiling.duration}
