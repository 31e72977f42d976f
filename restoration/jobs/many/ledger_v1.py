"""The migration of ledgers of version 1, which knew inputs by size and time, and kept no digest of an output.

Such an entry is carried over if its output still opens as an image and is no newer than the ledger. The first rerun
that matches it then replaces it with an entry that has the input's fingerprint.
"""

import itertools
import warnings
from pathlib import Path
from typing import Any

from restoration.errors import InputError
from restoration.formats.reading import files_of, open_picture
from restoration.jobs.fingerprints import fingerprint
from restoration.jobs.job import Job, differences
from restoration.jobs.outputs.summary import Summary, as_json

_Entry = dict[str, Any]
_SLACK_SECONDS = 5  # Unpacking or copying a folder gives its files times that differ by this much, in any order.


def summaries(lines: list[_Entry]) -> list[Summary]:
    """Return the summaries of finished outputs in the lines of version 1, exactly as they were stored."""
    return [line["summary"] for line in lines if line.get("version") == 1 and "n_iter" in line["summary"]]


def migrated(lines: list[_Entry], ledger: Path) -> list[_Entry]:
    """Return entries of today's form for the lines of version 1 that end the ledger. Earlier ones have had theirs."""
    newest_first = itertools.takewhile(lambda line: line.get("version") == 1, reversed(lines))
    latest = {line["output"]: line for line in reversed(list(newest_first))}
    return [
        {
            "from_version": 1,
            "output": name,
            "identity": line["identity"],
            "content": fingerprint([ledger.parent / name]),
            "summary": as_json(line["summary"]),
        }
        for name, line in latest.items()
        # A line without results was written before the work, so it does not show that the output is ours.
        if summaries([line]) and _is_intact(ledger.parent / name, ledger)
    ]


def changes(entry: _Entry, job: Job) -> list[str]:
    """Return the names of the settings and files in which a job differs from a migrated entry."""
    companions = [file for path in filter(None, (job.path, job.mask)) for file in files_of(path)[1:] if file.exists()]
    newer = [file.name for file in companions if _is_newer(file, job.output)]
    return differences(entry["identity"], job.former_identity(entry["identity"])) + newer


def _is_newer(path: Path, other: Path) -> bool:
    return path.stat().st_mtime > other.stat().st_mtime + _SLACK_SECONDS


def _is_intact(output: Path, ledger: Path) -> bool:
    try:
        with warnings.catch_warnings(action="ignore"):
            open_picture(output)
    except InputError:
        return False
    return not _is_newer(output, ledger)
