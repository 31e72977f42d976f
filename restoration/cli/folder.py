"""Many files into one folder. A bad file does not stop the others, and a rerun skips what is finished."""

import json
import warnings
from argparse import Namespace
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

from restoration.cli.single import output_stem, output_suffix, restore_quietly
from restoration.cli.terminal import Summary, Terminal, as_text
from restoration.errors import InputError, RestorationWarning
from restoration.formats.outputs import check_not_input, check_output, make_folder
from restoration.formats.writing import SUFFIXES, write_csv
from restoration.formats.zarr_store import is_zarr
from restoration.jobs.cluster import TaskRunner
from restoration.jobs.job import Job
from restoration.jobs.journal import Journal, stamp

FOLDER_VERSION = 1
_COLUMNS = ("input", "output", "status", "lam", "objective", "lower_bound", "n_iter", "seconds", "error")


def _expand(inputs: list[Path], others: list[Path]) -> list[Path]:
    """Folders give their image files, but for the PSF and the mask."""
    skipped, files = {path.resolve() for path in others}, {}
    for path in inputs:
        is_folder = path.is_dir() and not is_zarr(path)
        for file in sorted(path.iterdir()) if is_folder else [path]:
            is_image = file.suffix.lower() in SUFFIXES and not file.name.startswith(".")
            if not is_folder or (is_image and file.resolve() not in skipped):
                files[file.absolute()] = file
    if not files:
        raise InputError(f"there are no images in {', '.join(map(str, inputs))}")
    return list(files.values())


def _plan(template: Job, files: list[Path], protected: list[Path]) -> list[Job]:
    jobs: dict[str, Job] = {}
    for file in files:
        job = replace(template, path=file, output=template.output / (output_stem(file) + output_suffix(file)))
        check_not_input(job.output, [file, *protected])
        if (other := jobs.setdefault(job.output.name.casefold(), job)) is not job:
            raise InputError(f"{other.path} and {file} would both be saved as {job.output}")
    return list(jobs.values())


def _attempt(item: tuple[Job, Job]) -> tuple[Summary, list[str]]:
    """Runs on a worker, so it gets absolute paths; failures and warnings come back as text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RestorationWarning)
        try:
            summary = restore_quietly(item[1]) | {"output": str(item[0].output)}
        except Exception as error:
            summary = {
                "status": "failed",
                "error": str(error) or repr(error),
                "bad_input": isinstance(error, InputError),
            }
    return summary, [str(warning.message) for warning in caught if warning.category is RestorationWarning]


class _Ledger:
    """Which outputs this command made, and from what. An entry is written before the work and again after it."""

    def __init__(self, folder: Path) -> None:
        self.journal = Journal(folder / ".osga-folder.jsonl")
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


def restore_many(
    arguments: Namespace,
    template: Job,
    protected: list[Path],
    runner: AbstractContextManager[TaskRunner],
    terminal: Terminal,
) -> int:
    if arguments.output is None:
        raise InputError("several images need an output folder: pass -o DIR")
    if arguments.reference or arguments.figure:
        raise InputError("--reference and --figure apply to a single image")
    others = protected[len(arguments.inputs) :]
    jobs = _plan(template, _expand(arguments.inputs, others), others)
    make_folder(arguments.output)
    ledger, table = _Ledger(arguments.output), arguments.output / "summary.csv"
    check_output(table, others, template.force or ledger.journal.path.exists())
    ledger.journal.path.touch()
    summaries: dict[Path, Summary] = {}

    def report(job: Job, summary: Summary) -> None:
        summaries[job.path] = summary = {"input": str(job.path), **summary}
        if "error" in summary:
            terminal.complain(
                "error", summary["error"] if job.path.name in summary["error"] else f"{job.path}: {summary['error']}"
            )
        else:
            terminal.emit(summary)

    def waiting() -> Any:
        for job in jobs:
            if (summary := ledger.finished(job)) is not None:
                report(job, summary | {"skipped": True})
            elif job.output.exists() and not job.force:
                error = f"{job.output} already exists, and not from this input and settings; pass --force to replace it"
                report(job, {"status": "failed", "error": error, "bad_input": True})
            else:
                ledger.begin(job)
                yield (
                    job,
                    replace(
                        job,
                        path=job.path.absolute(),
                        output=job.output.absolute(),
                        mask=job.mask and job.mask.absolute(),
                    ),
                )

    with runner as run, terminal.progress("files") as advance:
        advance(0, len(jobs))
        for (job, _), (summary, cautions) in run(_attempt, waiting()):
            for caution in cautions:
                terminal.complain("warning", f"{job.path}: {caution}")
            if "error" not in summary:
                ledger.record(job, summary)
            report(job, summary)
            advance(len(summaries), len(jobs))
    rows = [summaries[job.path] for job in jobs]
    write_csv(table, _COLUMNS, [[_cell(row.get(column)) for column in _COLUMNS] for row in rows])
    failed, skipped = [row for row in rows if "error" in row], sum("skipped" in row for row in rows)
    terminal.say(f"{len(rows) - len(failed) - skipped} restored, {skipped} skipped, {len(failed)} failed; see {table}")
    return 0 if not failed else 2 if all(row["bad_input"] for row in failed) else 1


def _cell(value: Any) -> Any:
    return " ".join(map(as_text, value)) if isinstance(value, list) else value
