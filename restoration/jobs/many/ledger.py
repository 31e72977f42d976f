"""The ledger of a folder, or of a file's series, by which a rerun skips what is finished.

docs/large.md describes the format.
"""

import json
from pathlib import Path

from restoration.jobs.job import Job
from restoration.jobs.journal import Journal, stamp
from restoration.jobs.outputs.summary import Summary

FOLDER_VERSION = 1
FOLDER_LEDGER = ".osga-folder.jsonl"


class Ledger:
    """Which outputs this command made, and from what. An entry is written before the work and again after it."""

    def __init__(self, path: Path) -> None:
        self.journal = Journal(path)
        self._entries = {entry["output"]: entry for entry in self.journal.read() if entry["version"] == FOLDER_VERSION}

    def finished(self, job: Job) -> Summary | None:
        entry = self._entries.get(job.output.name)
        if job.force or entry is None or not job.output.exists() or entry["replaces"] == stamp(job.output):
            return None
        return entry["summary"] if entry["identity"] == json.loads(json.dumps(job.identity())) else None

    def begin(self, job: Job) -> None:
        self._entries[job.output.name] = {"identity": job.identity(), "replaces": stamp(job.output)}
        self.record(job, {"status": "finished", "output": str(job.output)})

    def record(self, job: Job, summary: Summary) -> None:
        entry = {"version": FOLDER_VERSION, "output": job.output.name, "summary": summary}
        self.journal.append(self._entries[job.output.name] | entry)
