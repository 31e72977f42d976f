"""The ledger of a folder, or of a file's series, by which a rerun skips what is finished.

An entry records a finished output, a failed job or a summary table. That of an output says that a file with a certain
content was made from a certain input with certain settings. An entry is never changed or withdrawn: it ceases to apply
when the output's content is no longer the one that it names.
docs/large.md describes the format.
"""

import functools
import glob
import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from restoration.errors import InputError
from restoration.formats.safety.outputs import real_path
from restoration.formats.safety.permissions import limit_access
from restoration.jobs.fingerprints import fingerprint, input_fingerprint
from restoration.jobs.job import Job, differences
from restoration.jobs.journal import Journal
from restoration.jobs.many import ledger_v1
from restoration.jobs.outputs.summary import Summary, as_json

LEDGER_VERSION = 2
FOLDER_LEDGER = ".osga-folder.jsonl"

_Entry = dict[str, Any]


class Ledger:
    """The record of which outputs in one folder this program made, and from what.

    Only the process that leads a job appends to the ledger, and it does so after the output has its name. So that a
    job can be killed in between, whoever makes an output first leaves the entry in a receipt, a small file beside the
    ledger. The receipt is deleted once the ledger has the entry.
    """

    def __init__(self, path: Path, sources: Sequence[Path]) -> None:
        """Read the ledger if it exists, and append the migration of any entries from an earlier version.

        Only those who may read all of `sources` keep access to it.
        """
        self._journal, self._sources = Journal(path), sources
        self._fingerprint = functools.cache(input_fingerprint)
        self._by_output: dict[str, list[_Entry]] = {}
        self.tables: set[str] = set()  # The fingerprint of each summary table that this program wrote here.
        if lines := self._journal.read():
            limit_access(path, sources, readers_may_write=True)
        self.version_1_summaries = ledger_v1.summaries(lines)
        for entry in lines:
            if entry.get("version") == LEDGER_VERSION:
                self._take_in(entry)
        self._append(*ledger_v1.migrated(lines, path))
        for receipt in sorted(path.parent.glob(f"{glob.escape(path.name)}.receipt-*")):
            for entry in _honoured(Journal(receipt)):  # Its job was killed, or is still running and will enter it.
                self._take_in(entry)

    def _take_in(self, entry: _Entry) -> None:
        if "table" in entry:
            self.tables.add(entry["table"])
        else:
            self._by_output.setdefault(entry["output"], []).append(entry)

    def _append(self, *entries: _Entry) -> None:
        if entries:
            self._journal.append(*({"version": LEDGER_VERSION} | entry for entry in entries), sources=self._sources)
        for entry in entries:
            self._take_in(entry)

    def _receipt(self, job: Job) -> Journal:
        name = hashlib.sha256(os.fsencode(job.output.name)).hexdigest()[:16]
        return Journal(self._journal.path.absolute().with_name(f"{self._journal.path.name}.receipt-{name}"))

    def _heading(self, job: Job) -> _Entry:
        return {"output": job.output.name, "input": str(real_path(job.path)), "input_as_given": str(job.path)}

    def finished(self, job: Job) -> Summary | None:
        """Return the summary of an earlier run if its output is intact and answers this job, or None if work is due.

        The reuse of an output is recorded. Raise `InputError` if any other file has the output's name, and the job
        may not replace it.
        """
        if job.force or not os.path.lexists(job.output):
            return None
        content, identity = fingerprint([job.output]), self._identity(job)
        made = [entry for entry in self._by_output.get(job.output.name, ()) if "content" in entry]
        cause = "has changed since it was written" if made else "is not in the ledger of earlier runs"
        for entry in (entry for entry in reversed(made) if entry["content"] == content):
            is_migrated = entry.get("from_version") == 1
            changes = ledger_v1.changes(entry, job) if is_migrated else differences(entry["identity"], identity)
            if not changes:
                renewed = self._heading(job) | {"identity": identity, "content": content, "summary": entry["summary"]}
                self._append_unless_latest(renewed)
                return entry["summary"] | {"output": str(job.output), "skipped": True}
            cause = f"was made with other settings or input ({', '.join(changes)})"
        raise InputError(f"{job.output} already exists, and {cause}; pass --force to replace it")

    def _identity(self, job: Job) -> dict[str, Any]:
        """Return the job's identity. Each input is read only once, however many series it holds."""
        return job.identity(self._fingerprint)

    def with_receipt(self, job: Job) -> Job:
        """Return the job, set to leave a receipt just before its output gets its name."""
        entry = self._heading(job) | {"identity": self._identity(job)}
        write = functools.partial(_write_receipt, self._receipt(job), entry, str(job.output))
        return replace(job, before_publishing=write)

    def commit_receipt(self, job: Job) -> None:
        """Move the job's receipt into the ledger, if it has left one."""
        receipt = self._receipt(job)
        self._append(*_honoured(receipt))
        receipt.path.unlink(missing_ok=True)

    def record_failure(self, job: Job, summary: Summary) -> None:
        """Enter a job that failed, so that the summary tables of later runs still list it."""
        self._append_unless_latest(self._heading(job) | {"summary": summary})

    def _append_unless_latest(self, entry: _Entry) -> None:
        latest = self._by_output.get(entry["output"], [{}])[-1]
        if any(latest.get(key) != value for key, value in entry.items()):
            self._append(entry)

    def record_table(self, table: Path) -> None:
        """Enter a summary table as this program's own, which a later run may replace as long as it is not edited."""
        if (content := fingerprint([table])) not in self.tables:
            self._append({"table": content})

    def rows(self) -> list[Summary]:
        """Return the latest outcome for each input and output of every run, in the order of the outputs' names."""
        rows = []
        for _, entries in sorted(self._by_output.items()):
            latest: dict[str | None, _Entry] = {}
            for entry in entries:
                if "content" in entry:  # This output took the place of any that another input had given.
                    latest = {source: one for source, one in latest.items() if "content" not in one}
                latest[entry.get("input")] = entry
            rows += [entry["summary"] | {"input": entry.get("input_as_given")} for entry in latest.values()]
        return rows

    def delete(self) -> None:
        """Delete the ledger's file."""
        self._journal.path.unlink(missing_ok=True)


def _honoured(receipt: Journal) -> list[_Entry]:
    """Return the entries of a receipt whose output did get its name."""
    return [
        entry for entry in receipt.read() if entry["content"] == fingerprint([receipt.path.parent / entry["output"]])
    ]


def _write_receipt(receipt: Journal, entry: _Entry, output: str, summary: Summary, finished: Path) -> None:
    """Leave the ledger's entry for a finished output. `output` is its path as the user gave it."""
    summary = {key: value for key, value in summary.items() if key != "record"}  # It is long, and the output has it.
    made = {"content": fingerprint([finished]), "summary": as_json(summary | {"output": output})}
    receipt.append({"version": LEDGER_VERSION} | entry | made, sources=[finished])
