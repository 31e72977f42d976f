"""summary.csv: one row for each file of every run into a folder, saying what was found and what was done."""

import csv
import itertools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from restoration.errors import warn
from restoration.formats.safety.atomic import Output, atomic
from restoration.formats.writing import write_csv
from restoration.jobs.fingerprints import fingerprint
from restoration.jobs.many.ledger import Ledger
from restoration.jobs.outputs.summary import Summary, as_text, outcome_of

_SOLVE_COLUMNS = ("status", "lam", "objective", "lower_bound", "n_iter")
_COLUMNS = ("input", "output", "outcome", "message", "expected_gain", *_SOLVE_COLUMNS, "seconds", "error")
_VERSION_1_COLUMNS = ["input", "output", *_SOLVE_COLUMNS, "seconds", "error"]


def write_table(folder: Path, ledger: Ledger, rows: list[Summary], sources: Sequence[Path]) -> Path:
    """Write the table of all that the ledger knows, and return its path. `rows` are the summaries of this run.

    Only a table that this program wrote, and that nobody has edited, is replaced. If summary.csv is any other file,
    the table becomes summary-2.csv, and so on.
    """
    paths = (folder / ("summary.csv" if number == 1 else f"summary-{number}.csv") for number in itertools.count(1))
    path = next(path for path in paths if not os.path.lexists(path) or _is_ours(path, ledger, rows))
    if path.name != "summary.csv" and not path.exists():
        warn(f"{folder / 'summary.csv'} may hold work of yours, so it is kept, and the new table is {path.name}")
    with atomic(Output(path, os.path.lexists(path), sources, ledger.record_table)) as staged:
        write_csv(staged, _COLUMNS, map(_cells, ledger.rows()))
    return path


def _cells(summary: Summary) -> list[Any]:
    row = summary | {"outcome": outcome_of(summary)}
    if row["outcome"] == "unchanged":
        row |= dict.fromkeys(_SOLVE_COLUMNS)  # No solve lies behind a copy, so its figures would mean nothing.
    return [_cell(row.get(column)) for column in _COLUMNS]


def _cell(value: Any) -> Any:
    return " ".join(map(as_text, value)) if isinstance(value, list) else value


def _is_ours(path: Path, ledger: Ledger, rows: list[Summary]) -> bool:
    if not os.path.isfile(path):
        return False
    return fingerprint([path]) in ledger.tables or _is_from_version_1(path, ledger, rows)


def _is_from_version_1(path: Path, ledger: Ledger, rows: list[Summary]) -> bool:
    """Return whether the file is an unedited table that came with a ledger of version 1, for inputs of this run."""
    known = [
        ["" if (cell := _cell(summary.get(column))) is None else str(cell) for column in _VERSION_1_COLUMNS[1:]]
        for summary in (*ledger.version_1_summaries, *(row for row in rows if "error" in row))
    ]
    inputs = {row["input"] for row in rows}
    try:
        header, *lines = csv.reader(path.read_text("utf-8").splitlines())
    except (OSError, ValueError, csv.Error):
        return False
    return header == _VERSION_1_COLUMNS and all(line[1:] in known and line[0] in inputs for line in lines)
