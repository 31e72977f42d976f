"""The record of a tiled job, from which a killed one resumes. docs/large.md describes the format."""

import contextlib
import json
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from restoration.errors import InputError
from restoration.formats.safety.atomic import STAGING_PREFIX, atomic
from restoration.formats.safety.outputs import real_path
from restoration.formats.safety.permissions import limit_access
from restoration.jobs.job import Identity, Job, differences
from restoration.jobs.journal import Journal

JOB_VERSION = 4  # stored_plans.py reads the plans of the earlier versions too.
_FIRST_WITH_FINGERPRINTS = 4  # Earlier versions knew the input only by its size and time.
_OWN_NAMES = {"lock", "job.json", "finished.jsonl", "tiles", "old", ".DS_Store"}


class JobRecord:
    """The folder OUTPUT.unfinished, with the job's settings, its plans and its finished tiles."""

    def __init__(self, folder: Path) -> None:
        self.store, self.finished = folder / "tiles", Journal(folder / "finished.jsonl")
        self._header = folder / "job.json"

    def resume(self, job: Job, identity: Identity) -> dict[str, Any] | None:
        """Return the plans that `begin` stored, or None for a new job. Raise `InputError` if they are another job's."""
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
        if version < _FIRST_WITH_FINGERPRINTS:
            identity = job.former_identity(stored) | {"tile": identity["tile"]}
        if changed := differences(stored, identity):
            raise InputError(f"the unfinished job had other settings or input ({', '.join(changed)}); {advice}")
        # Without the store, the journal would vouch for tiles that are gone.
        return header["settled"] if self.store.is_dir() else None

    def clear(self) -> None:
        """Delete whatever an earlier run has left."""
        self._header.unlink(missing_ok=True)
        self.finished.path.unlink(missing_ok=True)
        shutil.rmtree(self.store, ignore_errors=True)

    def begin(self, identity: Identity, settled: dict[str, Any]) -> None:
        """Store the job's identity and its plans. From now on the job can resume."""
        with atomic(self._header) as staged:
            staged.write_text(json.dumps({"version": JOB_VERSION, "identity": identity, "settled": settled}))


@contextlib.contextmanager
def job_record(output: Path, sources: Sequence[Path]) -> Iterator[JobRecord]:
    """Yield the output's record, locked against other processes. Delete it afterwards unless there is work to resume.

    Its tiles are no more open to other users than any of `sources`, or than the output that is there already.
    """
    folder = real_path(output.parent) / f"{output.name}.unfinished"
    names = {entry.name for entry in folder.iterdir()} if folder.is_dir() else set()
    holds_other_files = any(name not in _OWN_NAMES and not name.startswith(STAGING_PREFIX) for name in names)
    if folder.is_file() or folder.is_symlink() or holds_other_files or (names and not names & {"lock", "job.json"}):
        raise InputError(f"{folder} is in the way of this job's record; move it, or choose another output")
    folder.mkdir(exist_ok=True)
    limit_access(folder, [*sources, output], readers_may_write=True)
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
