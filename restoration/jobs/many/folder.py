"""Many files into one folder. A bad file does not stop the others, and a rerun skips what is finished."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from restoration import progress
from restoration.errors import InputError, RestorationWarning, warn
from restoration.formats.reading import format_of, reading
from restoration.formats.safety.atomic import clear_leftovers
from restoration.formats.safety.outputs import check_not_input, check_output, make_folder
from restoration.formats.table import READ_SUFFIXES, is_zarr
from restoration.formats.writing import write_csv
from restoration.jobs.job import Job
from restoration.jobs.many.ledger import FOLDER_LEDGER, Ledger
from restoration.jobs.one.file import restore_one
from restoration.jobs.outputs.names import each_series, output_stem, output_suffix
from restoration.jobs.outputs.saving import Extras
from restoration.jobs.outputs.summary import Summary, as_text, failure
from restoration.jobs.workers.cluster import WorkerDied, Workers

_COLUMNS = ("input", "output", "status", "lam", "objective", "lower_bound", "n_iter", "seconds", "error")


def _is_image(file: Path) -> bool:
    """By its name; or by its content, since instruments often give a file no suffix, or any."""
    if file.name.startswith(".") or (file.is_dir() and not is_zarr(file)):
        return False
    if file.suffix.lower() in READ_SUFFIXES or file.is_dir():
        return True
    with contextlib.suppress(InputError), reading(file):
        kind = format_of(file) if file.is_file() else None
        return kind is not None and kind.name != "PPM"  # Many a text begins as that does.
    return False


def _expand(inputs: list[Path], others: list[Path]) -> list[Path]:
    """Folders give their image files, but for `others`: the PSF, the mask and the output folder."""
    own, files = {path.resolve() for path in others}, []
    for path in inputs:
        if not path.is_dir() or is_zarr(path):
            files.append(path)
            continue
        listed = [file for file in sorted(path.iterdir()) if file.resolve() not in own and file.name != FOLDER_LEDGER]
        are_images = [_is_image(file) for file in listed]
        files += itertools.compress(listed, are_images)
        if passed := [file.name for file, is_image in zip(listed, are_images, strict=True) if not is_image]:
            warn(f"passed over in {path}, as hidden, a folder, or no image that is read here: {', '.join(passed)}")
    if not files:
        raise InputError(f"there are no images in {', '.join(map(str, inputs))}")
    return list({file.absolute(): file for file in files}.values())


def _plan(template: Job, files: list[Path], protected: list[Path]) -> list[Job]:
    jobs: dict[str, Job] = {}
    for file in files:
        output = template.output / (output_stem(file) + output_suffix(file))
        for job in each_series(replace(template, path=file, output=output)):
            check_not_input(job.output, [file, *protected])
            if (other := jobs.setdefault(job.output.name.casefold(), job)) is not job:
                raise InputError(f"{other.path} and {file} would both be saved as {job.output}")
    return list(jobs.values())


def _attempt(item: tuple[Job, Job]) -> tuple[Summary, list[str]]:
    """Runs on a worker, so it gets absolute paths; failures and warnings come back as text."""
    with warnings.catch_warnings(record=True) as caught, progress.unheard():
        warnings.simplefilter("always", RestorationWarning)
        try:
            summary = restore_one(item[1], [], Workers(), Extras()) | {"output": str(item[0].output)}
        except Exception as error:
            summary = failure(error)
    return summary, [str(warning.message) for warning in caught if warning.category is RestorationWarning]


def _with_absolute_paths(job: Job) -> Job:
    return replace(job, path=job.path.absolute(), output=job.output.absolute(), mask=job.mask and job.mask.absolute())


def restore_many(inputs: list[Path], template: Job, protected: list[Path], workers: Workers) -> list[Summary]:
    """The template's output is the folder. `protected` lists the PSF's and the mask's files."""
    jobs = _plan(template, _expand(inputs, [*protected, template.output]), protected)
    make_folder(template.output)
    ledger, table = Ledger(template.output / FOLDER_LEDGER), template.output / "summary.csv"
    check_output(table, protected, template.force or ledger.journal.path.exists())
    ledger.journal.path.touch()
    summaries: dict[Path, Summary] = {}

    def report(job: Job, summary: Summary) -> None:
        summaries[job.output] = {"input": str(job.path), **summary}
        progress.listener().finished(summaries[job.output])
        progress.advance("files", len(summaries), len(jobs))

    def waiting() -> Iterator[tuple[Job, Job]]:
        for job in jobs:
            if (summary := ledger.finished(job)) is not None:
                report(job, summary | {"skipped": True})
            elif job.output.exists() and not job.force:
                error = f"{job.output} already exists, and not from this input and settings; pass --force to replace it"
                report(job, {"status": "failed", "error": error, "bad_input": True})
            else:
                ledger.begin(job)
                yield job, _with_absolute_paths(job)

    with contextlib.ExitStack() as stack:
        stack.callback(clear_leftovers, template.output)  # Those of workers that were stopped.
        run = stack.enter_context(workers.runner())
        progress.advance("files", 0, len(jobs))
        for (job, _), outcome in run(_attempt, waiting()):
            summary, cautions = (failure(outcome), []) if isinstance(outcome, WorkerDied) else outcome
            for caution in cautions:
                warn(f"{job.path}: {caution}")
            if "error" not in summary:
                ledger.record(job, summary)
            report(job, summary)
    rows = [summaries[job.output] for job in jobs]
    write_csv(table, _COLUMNS, [[_cell(row.get(column)) for column in _COLUMNS] for row in rows])
    failed, skipped = (sum(key in row for row in rows) for key in ("error", "skipped"))
    progress.listener().say(f"{len(rows) - failed - skipped} restored, {skipped} skipped, {failed} failed; see {table}")
    return rows


def _cell(value: Any) -> Any:
    return " ".join(map(as_text, value)) if isinstance(value, list) else value
