"""What the command prints. Results go to standard output, and with --json nothing else does."""

import contextlib
import json
import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from restoration.errors import printable
from restoration.jobs.outputs.summary import Summary, as_json, as_text
from restoration.progress import Listener
from restoration.provenance.methods import methods_text
from restoration.provenance.record import Record

# The entries of a summary that are listed under its message, with their labels.
_SETTINGS = {
    "kind": "treated as",
    "expected_gain": "gain",
    "motion": "motion blur",
    "noise": "noise model",
    "gamma": "gamma",
    "regularizer": "regularizer",
    "lam": "weight λ",
    "bounds": "value range",
    "solver": "solver",
    "n_iter": "iterations",
    "objective": "objective",
    "lower_bound": "lower bound",
}
_CHECKS = {
    "residual": "residual, σ",
    "flux": "flux kept",
    "resolution_before": "FWHM before",
    "resolution_after": "FWHM after",
}
_SCORES = {"psnr": "PSNR, dB", "isnr": "ISNR, dB", "ssim": "SSIM"}


class _CompileNotice(event.Listener):
    """A listener that explains the wait the first time that Numba has to compile."""

    def __init__(self) -> None:
        self._shown = False

    def on_start(self, _: Any) -> None:
        if not self._shown:
            print("Compiling kernels for this machine; later runs reuse them.", file=sys.stderr)
        self._shown = True

    def on_end(self, _: Any) -> None:
        pass


class Terminal(Listener, contextlib.AbstractContextManager["Terminal"]):
    """The command's output. Inside its `with` block, it shows a progress bar for each stage of the work."""

    def __init__(self, quiet: bool, prints_json: bool, prints_methods: bool = False) -> None:
        self._json, self._methods = prints_json, prints_methods
        self._console = Console(stderr=prints_json, quiet=quiet, markup=False, emoji=False, highlight=False)
        self._shows_progress = not quiet and sys.stderr.isatty()
        columns = *Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn()
        errors = Console(stderr=True, markup=False, emoji=False, highlight=False)
        self._bars = Progress(*columns, console=errors, transient=True, redirect_stdout=sys.stdout.isatty())
        self._stages: dict[str, TaskID] = {}
        self._open = contextlib.ExitStack()

    def __enter__(self) -> "Terminal":
        if self._shows_progress:
            self._open.enter_context(event.install_listener("numba:compile", _CompileNotice()))
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def advance(self, stage: str, done: int, total: int | None) -> None:
        if not self._shows_progress:
            return
        if not self._stages:
            self._open.enter_context(self._bars)
        if stage not in self._stages:
            for earlier in self._bars.tasks:
                self._bars.update(earlier.id, total=earlier.completed)
            self._stages[stage] = self._bars.add_task(stage, total=total)
        self._bars.update(self._stages[stage], completed=done, total=total)

    def say(self, text: str) -> None:
        self._console.print(printable(text), soft_wrap=True)

    def finished(self, summary: Summary) -> None:
        if "error" not in summary:
            self._emit(summary)
            if not self._json:
                done = "Skipped: an earlier run restored it." if "skipped" in summary else summary["message"]
                self.say(f"{summary['output']}: {done}")
            self._describe_methods(summary)
            return
        named = Path(summary["input"]).name in summary["error"]
        text = summary["error"] if named else f"{summary['input']}: {summary['error']}"
        print(f"error: {printable(text)}", file=sys.stderr)

    def table(self, title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Print a table, with every cell as plain text."""
        table = Table(*header, title=Text(title))
        for row in rows:
            table.add_row(*(Text(printable(as_text(cell))) for cell in row))
        self._console.print(table)

    def _emit(self, summary: Summary) -> None:
        if self._json:
            print(json.dumps(as_json(summary)), flush=True)

    def _describe_methods(self, summary: Summary) -> None:
        """Print the methods paragraph if it was asked for. It is a result, so it is printed even under --quiet."""
        if self._methods and summary.get("record"):
            text = methods_text(Record.from_json(summary["record"]))
            print(f"\n{text}", file=sys.stderr if self._json else sys.stdout)

    def result(self, summary: Summary) -> None:
        """Print what was found and done for a single image, the settings and scores, and the files that were saved."""
        self._emit(summary)
        if not self._json:
            self._report(as_json(summary))
        self._describe_methods(summary)

    def _report(self, values: Summary) -> None:
        self.say(values["message"])
        values |= values["checks"] or {}
        for key, label in ((_SETTINGS | _CHECKS if values["changed"] else {}) | _SCORES).items():
            if values.get(key) is not None:
                self.say(f"  {label:<12} {_by_channel(key, values[key], values.get('channels', []))}")
        saved = " and ".join(values[key] for key in ("output", "figure") if key in values)
        compiling = f", and {values['compile_seconds']:.0f} s more to compile" if "compile_seconds" in values else ""
        self.say(f"Saved {saved}. The restoration took {values['seconds']:.2f} s{compiling}.")


def _by_channel(key: str, value: Any, channels: list[str]) -> str:
    """Return the text for one entry of a summary. If it has a value for each channel, those are named."""
    if key == "bounds" or not isinstance(value, list) or len(value) != len(channels) or key == "motion":
        return _shown(key, value)
    return ", ".join(f"{name}: {_shown(key, one)}" for name, one in zip(channels, value, strict=True))


def _shown(key: str, value: Any) -> str:
    """Return the text for one entry of a summary in JSON's types."""
    if key == "motion" and isinstance(value[0], float):
        return f"{value[0]:g} pixels at {value[1]:g}°"
    if key == "expected_gain":
        return f"{as_text(value, 2)} dB (predicted)"
    if key in _CHECKS:
        return as_text(value, 3) + " pixels" * key.startswith("resolution")
    if key == "bounds":
        ends = (side * math.inf if end is None else end for side, end in zip((-1, 1), value, strict=True))
        return " to ".join(as_text(end, 4) for end in ends)
    return as_text(value, 7 if key in ("objective", "lower_bound") else 4)
