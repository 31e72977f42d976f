"""Restoring a file that holds several separate images, each of which gets an output of its own."""

from pathlib import Path

from restoration import progress
from restoration.errors import describe
from restoration.formats.safety.outputs import InputFiles
from restoration.jobs.job import Job
from restoration.jobs.many.ledger import Ledger
from restoration.jobs.one.file import restore_one
from restoration.jobs.outputs.saving import Extras
from restoration.jobs.outputs.summary import Summary, failure
from restoration.jobs.workers.cluster import Workers


def restore_series(jobs: list[Job], output: Path, protected: InputFiles, workers: Workers) -> list[Summary]:
    """Restore each series, and return their summaries. One that fails does not stop the others.

    Until every series has been saved or refused as bad input, a ledger beside `output` lets a rerun continue.
    """
    ledger = Ledger(output.with_name(f".{output.name}.osga-series.jsonl"), [jobs[0].path])
    rows: list[Summary] = []
    for job in jobs:
        progress.advance("series", len(rows), len(jobs))
        try:
            summary = ledger.finished(job) or restore_one(ledger.with_receipt(job), protected, workers, Extras())
        except Exception as error:
            summary = failure(error) | {"error": f"series {job.series}: {describe(error)}"}
        ledger.commit_receipt(job)
        rows.append({"input": str(job.path), "series": job.series, **summary})
        progress.listener().finished(rows[-1])
    if all(row.get("bad_input", True) for row in rows):
        ledger.delete()
    return rows
