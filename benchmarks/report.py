"""Measures time and memory, and prints the results as Markdown tables."""

import ctypes
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """Return the shortest time in seconds of `repeats` runs, after one warm-up run.

    The minimum is used because other load on the machine can only add time.
    """
    work()
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table under a heading, with floats rounded to three significant digits."""
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(_cell(value) for value in row), "|", flush=True)


def _cell(value: Any) -> str:
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)


def memory_status(field: str, pid: int | str = "self") -> int:
    """Return a memory field of /proc/PID/status, such as "VmRSS", in bytes. It works only on Linux."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0])


def forget_peak() -> None:
    """Reset this process's recorded peak memory to its current resident size. It works only on Linux."""
    ctypes.CDLL(None).malloc_trim(0)  # Release freed memory, so that reusing it counts towards the peak.
    Path("/proc/self/clear_refs").write_text("5")  # Reset the high-water mark, VmHWM.


def peak_memory(work: Callable[[], Any]) -> int:
    """Return the peak resident memory that `work` adds to this process, in bytes. It works only on Linux."""
    forget_peak()
    before = memory_status("VmRSS")
    work()
    return memory_status("VmHWM") - before
