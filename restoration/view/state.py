"""The shoot as JSON values: all that a tab shows as text."""

from pathlib import Path
from typing import Any

from restoration.errors import printable
from restoration.jobs.outputs.summary import as_json
from restoration.view.entry import Entry
from restoration.view.export import Export
from restoration.view.scratch import readable
from restoration.view.shoot import Shoot, Tab

# The package's advice names flags, and the page has controls in their place.
_CONTROLS = {"--region": "a region", "--psf": "the Blur control"}


def state_of(shoot: Shoot, tab: Tab) -> dict[str, Any]:
    """Return a short row for each photo of the tab's filmstrip, and the details of the one in view."""
    return as_json(
        {
            "photos": [_row(entry) for entry in shoot.entries(tab)],
            "current": tab.entry and _details(tab.entry, shoot.private_folder),
            "export": tab.export and _export(tab.export, shoot.private_folder),
            "export_folder": shoot.export_folder and printable(str(shoot.export_folder)),
            "is_short_of_space": shoot.is_short_of_space(),
        }
    )


def _row(entry: Entry) -> dict[str, Any]:
    run = entry.run
    status, outcome = run.status, run.outcome
    return {
        "id": entry.id,
        "name": printable(entry.name),
        "frames": len(entry.originals),
        "decision": entry.choices.decision,
        "run": run.number,
        "status": status,
        "expected_gain": outcome and outcome.expected_gain,
        "reference": outcome.reference if outcome else 0,
    }


def _details(entry: Entry, private_folder: Path) -> dict[str, Any]:
    details, run = _row(entry), entry.run  # The status is read first, so a finished one always has its outcome.
    stage, done, total = run.watcher.latest
    details |= {"choices": entry.choices.model_dump(), "stage": stage, "done": done, "total": total}
    details |= {"has_preview": run.preview is not None, "error": run.error and readable(run.error, private_folder)}
    details["notes"] = [readable(note, private_folder) for note in (*run.notes, entry.note) if note]
    if (outcome := run.outcome) is not None:
        message = readable(outcome.findings, private_folder)
        for flag, control in _CONTROLS.items():
            message = message.replace(flag, control)
        details |= {"message": message, "confidence": outcome.confidence, "figures": list(outcome.figures)}
        details |= {"command": entry.command(outcome), "output": printable(outcome.file.name), "fits": outcome.fits}
    return details


def _export(export: Export, private_folder: Path) -> dict[str, Any]:
    return {
        "is_running": export.is_running,
        "is_cancelled": export.watcher.is_cancelled,
        "is_archive": not isinstance(export.destination, Path),
        "has_archive": export.archive is not None,
        "saved": export.saved,
        "total": export.total,
        "failures": [readable(failure, private_folder) for failure in export.failures],
    }
