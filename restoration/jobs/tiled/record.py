"""The record of a tiled job, from which a killed one resumes. docs/large.md describes the format."""

import contextlib
import json
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from restoration.errors import InputError
from restoration.formats.safety.atomic import atomic
from restoration.jobs.journal import Journal

JOB_VERSION = 3  # stored_plans.py reads what the earlier versions settled, too.


class JobRecord:
    """A folder beside the output. Nothing has the output's own name until all tiles are done."""

    def __init__(self, folder: Path) -> None:
        self.store, self.finished = folder / "tiles", Journal(folder / "finished.jsonl")
        self._header = folder / "job.json"

    def resume(self, identity: dict[str, Any]) -> dict[str, Any] | None:
        """What `begin` stored, or None for a new job. Raises if the record is of another job."""
        if not self._header.exists():
            return None
        advice = f"delete {self._header.parent}, or pass --force, to start again"
        try:
            header = json.loads(self._header.read_text())
            version, stored = header["version"], header.get("identity", {})
        except (ValueError, KeyError, TypeError):
            raise InputError(f"the record of the unfinished job is damaged; {advice}") from None
        if version not in range(1, JOB_VERSION + 1):
            raise InputError(
                f"the unfinished job has format version {version}, and this release reads up to {JOB_VERSION}; {advice}"
            )
        asked = json.loads(json.dumps(identity))
        if changed := [key for key in asked | stored if stored.get(key) != asked.get(key)]:
            raise InputError(f"the unfinished job had other settings or input ({', '.join(changed)}); {advice}")
        # Without the store, the journal would vouch for tiles that are gone.
        return header["settled"] if self.store.is_dir() else None

    def clear(self) -> None:
        self._header.unlink(missing_ok=True)
        self.finished.path.unlink(missing_ok=True)
        shutil.rmtree(self.store, ignore_errors=True)

    def begin(self, identity: dict[str, Any], settled: dict[str, Any]) -> None:
        with atomic(self._header) as temporary:
            temporary.write_text(json.dumps({"version": JOB_VERSION, "identity": identity, "settled": settled}))


@contextlib.contextmanager
def job_record(output: Path) -> Iterator[JobRecord]:
    """Holds the record against other processes, and removes it unless there is work in it to resume."""
    folder = output.resolve().with_name(output.name + ".unfinished")
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    if folder.is_file() or (names and not names & {"lock", "job.json"}):
        raise InputError(f"{folder} is in the way of this job's record; move it, or choose another output")
    folder.mkdir(exist_ok=True)
    lock = FileLock(folder / "lock")
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(f"another process is already writing {output}") from None
    done = False
    try:
        yield JobRecord(folder)
        done = True
    finally:
        lock.release()
        if done or not (folder / "job.json").exists():
            (folder / "job.json").unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
