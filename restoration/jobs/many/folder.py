"""Restoring many files into one folder. A bad file fails alone, and a rerun skips what is finished."""

import contextlib
import math
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from restoration import progress
from restoration.errors import InputError, RestorationWarning, warn
from restoration.formats.safety.atomic import clear_leftovers
from restoration.formats.safety.outputs import InputFiles, check_output, make_folder
from restoration.jobs.job import Job
from restoration.jobs.many.ledger import FOLDER_LEDGER, Ledger
from restoration.jobs.many.listing import list_images, plan_jobs
from restoration.jobs.many.table import write_table
from restoration.jobs.one.file import restore_one
from restoration.jobs.one.memory_limits import available_memory
from restoration.jobs.outputs.saving import Extras
from restoration.jobs.outputs.summary import Summary, failure, outcome_of
from restoration.jobs.workers.cluster import Workers
from restoration.jobs.workers.tasks import WorkerDied


def restore_many(inputs: list[Path], template: Job, shared_inputs: list[Path], workers: Workers) -> list[Summary]:
    """Restore files and the images in folders, and return a summary for each, in order.

    The template's output is the output folder. `shared_inputs` lists the PSF's and the mask's files.
    """
    folder, files = template.output, list_images(inputs, [*shared_inputs, template.output])
    jobs, protected = plan_jobs(template, files), InputFiles([*files, *shared_inputs])
    for job in jobs:
        protected.check_spared_by(job.output)
    make_folder(folder)
    check_output(folder / FOLDER_LEDGER, protected, force=True)
    ledger, by_output = Ledger(folder / FOLDER_LEDGER, files), {job.output.name: job for job in jobs}
    workers = replace(workers, count=workers.count and min(workers.count, len(jobs)))
    memory_share = available_memory() / workers.count if workers.count else math.inf
    summaries: dict[Path, Summary] = {}

    def report(job: Job, summary: Summary) -> None:
        ledger.commit_receipt(job)
        if "error" in summary:
            ledger.record_failure(job, summary)
        summaries[job.output] = {"input": str(job.path), **summary}
        progress.listener().finished(summaries[job.output])
        progress.advance("files", len(summaries), len(jobs))

    def due() -> Iterator[Job]:
        for job in jobs:
            try:
                summary = ledger.finished(job)
            except InputError as error:
                summary = failure(error)
            if summary is None:
                yield _for_worker(ledger.with_receipt(job), memory_share)
            else:
                report(job, summary)

    with contextlib.ExitStack() as stack:
        stack.callback(clear_leftovers, folder, waits=True)  # Workers that are stopped leave staging folders behind.
        run = stack.enter_context(workers.runner())
        progress.advance("files", 0, len(jobs))
        for sent, outcome in run(_attempt, due()):
            job = by_output[sent.output.name]
            summary, messages = (failure(outcome), []) if isinstance(outcome, WorkerDied) else outcome
            for message in messages:
                warn(f"{job.path}: {message}")
            report(job, summary if "error" in summary else summary | {"output": str(job.output)})
    rows = [summaries[job.output] for job in jobs]
    # The ledger is read again, since another job may have added to it meanwhile.
    table = write_table(folder, Ledger(folder / FOLDER_LEDGER, files), rows, files)
    progress.listener().say(f"{_counts(rows)}; see {table}")
    return rows


def _for_worker(job: Job, memory_share: float) -> Job:
    """Return the job with absolute paths, because a worker may have another working folder."""
    mask = job.mask and job.mask.absolute()
    return replace(job, path=job.path.absolute(), output=job.output.absolute(), mask=mask, memory_share=memory_share)


def _attempt(job: Job) -> tuple[Summary, list[str]]:
    """Restore one file, perhaps on a worker, and return its summary or its failure with the text of its warnings."""
    with warnings.catch_warnings(record=True) as caught, progress.unheard():
        warnings.simplefilter("always", RestorationWarning)
        try:
            summary = restore_one(job, InputFiles([job.path]), Workers(), Extras())
        except Exception as error:
            summary = failure(error)
    return summary, [str(warning.message) for warning in caught if warning.category is RestorationWarning]


def _counts(rows: list[Summary]) -> str:
    """Return a line such as "2 improved, 4 unchanged, 1 failed"."""
    counts = Counter("skipped" if "skipped" in row else outcome_of(row) for row in rows)
    shown = ["improved", "unchanged", *(word for word in ("skipped", "failed") if counts[word])]
    return ", ".join(f"{counts[word]} {word}" for word in shown)
