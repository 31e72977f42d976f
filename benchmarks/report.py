"""Timing, and Markdown tables."""

import time
from collections.abc import Callable, Sequence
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
