"""What the command prints. Results go to standard output; with --json, nothing else does."""

import contextlib
import json
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from restoration.errors import printable
from restoration.result import Restoration

Summary = dict[str, Any]
Advance = Callable[[int, int | None], None]  # Takes how many are done, of how many.

_REPORTED = ("objective", "lower_bound", "lam", "bounds", "motion", "n_iter", "status", "message", "solver", "backend")
_LABELS = {"lam": "λ", "n_iter": "iterations", "psnr": "PSNR, dB", "isnr": "ISNR, dB", "ssim": "SSIM"}


def summarise(result: Restoration, seconds: float, output: Path) -> Summary:
    return {name: getattr(result, name) for name in _REPORTED} | {"seconds": seconds, "output": str(output)}


def _finite(value: Any) -> Any:
    """JSON has no infinity or NaN."""
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(as_text(item, digits) for item in value[:6]) + ", …" * (len(value) > 6)
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


class _CompileNotice(event.Listener):
    """Explains the wait, the first time that Numba has to compile."""

    def __init__(self) -> None:
        self._shown = False

    def on_start(self, _: Any) -> None:
        if not self._shown:
            print("Compiling kernels for this machine; later runs reuse them.", file=sys.stderr)
        self._shown = True

    def on_end(self, _: Any) -> None:
        pass


class Terminal:
    def __init__(self, quiet: bool, as_json: bool) -> None:
        self._json = as_json
        self._console = Console(stderr=as_json, quiet=quiet, markup=False, emoji=False, highlight=False)
        self._shows_progress = not quiet and sys.stderr.isatty()

    def say(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def complain(self, kind: str, text: str) -> None:
        print(f"{kind}: {printable(text)}", file=sys.stderr)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        table = Table(*header, title=Text(title))
        for row in rows:
            table.add_row(*(Text(printable(as_text(cell))) for cell in row))
        self._console.print(table)

    def emit(self, summary: Summary) -> None:
        if self._json:
            print(json.dumps({key: _finite(value) for key, value in summary.items()}), flush=True)

    def result(self, summary: Summary) -> None:
        self.emit(summary)
        for key, value in () if self._json else summary.items():
            if key == "motion" and isinstance(value, tuple):
                value = f"{value[0]:g} pixels at {value[1]:g}°"
            if _finite(value) is not None:
                label = "" if key == "message" else _LABELS.get(key, key.replace("_", " "))
                self.say(f"  {label:<12} {as_text(value, 7 if key in ('objective', 'lower_bound') else 4)}")

    @contextlib.contextmanager
    def progress(self, unit: str) -> Iterator[Advance]:
        columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
        console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        notice = (
            event.install_listener("numba:compile", _CompileNotice())
            if self._shows_progress
            else contextlib.nullcontext()
        )
        with notice, Progress(*columns, console=console, transient=True, disable=not self._shows_progress) as bar:
            task = bar.add_task(unit, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
