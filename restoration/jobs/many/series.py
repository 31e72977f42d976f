"""A file that holds several separate images, each of which gets an output of its own."""

from pathlib import Path

from restoration import progress
from restoration.errors import InputError
from restoration.formats.safety.outputs import check_output
from restoration.jobs.job import Job
from restoration.jobs.many.ledger import Ledger
from restoration.jobs.one.file import restore_one
from restoration.jobs.outputs.saving import Extras
from restoration.jobs.outputs.summary import Summary, failure
from restoration.jobs.workers.cluster import Workers


def restore_series(jobs: list[Job], output: Path, protected: list[Path], workers: Workers) -> list[Summary]:
    """One that cannot be restored does not stop the others. Until all have been tried, a ledger lets a rerun go on."""
    ledger, rows = Ledger(output.with_name(f".{output.name}.osga-series.jsonl")), []
    for job in jobs:
        try:
            summary = ledger.finished(job)
            summary = summary | {"skipped": True} if summary else _restore_recorded(job, ledger, protected, workers)
            progress.listener().say(f"Saved series {job.series}, of {len(jobs)}, as {job.output}")
        except InputError as error:
            summary = failure(InputError(f"series {job.series}: {error}"))
        rows.append({"input": str(job.path), "series": job.series, **summary})
        progress.listener().finished(rows[-1])
    ledger.journal.path.unlink(missing_ok=True)
    return rows


def _restore_recorded(job: Job, ledger: Ledger, protected: list[Path], workers: Workers) -> Summary:
    check_output(job.output, protected, job.force)
    ledger.begin(job)
    summary = restore_one(job, protected, workers, Extras())
    ledger.record(job, summary)
    return summary
