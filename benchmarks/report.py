"""Timing, and Markdown tables."""

import ctypes
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The least time of several runs, after one to warm up: other load on the machine only ever adds."""
    work()
    times = []
    for _ in range(repeats):
        begin = time.perf_counter()
        work()
        times.append(time.perf_counter() - begin)
    return min(times)


def show(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(_cell(value) for value in row), "|", flush=True)


def _cell(value: Any) -> str:
    return f"{float(f'{value:.3g}'):g}" if isinstance(value, float) else str(value)


def memory_status(field: str, pid: int | str = "self") -> int:
    """A memory field of a process's status, in bytes. Linux only."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split(f"{field}:")[1].split()[0])


def forget_peak() -> None:
    ctypes.CDLL(None).malloc_trim(0)  # Memory that was freed earlier must not be reused unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.


def peak_memory(work: Callable[[], Any]) -> int:
    """How many bytes the work adds to this process at its peak. Linux only."""
    forget_peak()
    before = memory_status("VmRSS")
    work()
    return memory_status("VmHWM") - before
