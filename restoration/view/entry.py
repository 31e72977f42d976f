"""One place in the filmstrip: a photo or a merge of several, with the user's choices and its latest restoration."""

import secrets
import shlex
import threading
from pathlib import Path
from typing import Any

from restoration.errors import InputError, describe
from restoration.view.choices import Choices
from restoration.view.photo import Original
from restoration.view.run import Outcome, Run
from restoration.view.saved_choices import load_choices, save_choices
from restoration.view.worker import Worker


class Entry:
    """A photo of the shoot. Making one does not read the photo, and any thread may call any method."""

    def __init__(self, originals: tuple[Original, ...], private_folder: Path, tab: str | None = None) -> None:
        """Several originals stand for their merge. An entry with a `tab` is seen by that tab alone."""
        self.id, self.originals, self.tab = secrets.token_hex(6), originals, tab
        self._private_folder, self._lock = private_folder, threading.RLock()
        self._is_saved = all(original.upload is None for original in originals)
        self.choices = Choices()
        self.note: str | None = None  # Why the choices could not be loaded or saved.
        try:
            self.choices = load_choices(self.paths) if self._is_saved else self.choices
        except InputError as error:
            self.note = describe(error)
        self.run = Run(originals, self.choices.options(), private_folder)

    @property
    def name(self) -> str:
        """The file's name; for a merge, that of the first file and the number of the others."""
        first, others = Path(self.originals[0].name).name, len(self.originals) - 1
        return f"{first} + {others}" if others else first

    @property
    def paths(self) -> list[Path]:
        """The originals' files."""
        return [original.path for original in self.originals]

    @property
    def reference(self) -> Original:
        """The original that the result is compared with."""
        return self.originals[outcome.reference if (outcome := self.run.outcome) else 0]

    def choose(self, changes: dict[str, Any]) -> None:
        """Change some of the choices. If they call for another solve, that takes the place of the present one."""
        with self._lock:
            self.choices = self.choices.changed(changes)
            if self.choices.options() != self.run.options:
                self.restart()
            try:
                if self._is_saved:
                    save_choices(self.paths, self.choices)
                self.note = None
            except OSError as error:
                self.note = f"the choices last only until osga view ends, as they cannot be saved: {describe(error)}"

    def restart(self) -> None:
        """Drop the present restoration, and wait for a new one."""
        with self._lock:
            self.run.cancel()
            self.run = Run(self.originals, self.choices.options(), self._private_folder)

    def finished(self, worker: Worker) -> Outcome:
        """Return the outcome with the chosen amount, restoring the photo first if need be. Raises `InputError`."""
        if self.run.status in ("cancelled", "failed"):
            self.restart()
        run = None
        while run is not self.run:  # The user may change the choices meanwhile.
            worker.finish(run := self.run)
        if run.outcome is not None and run.outcome.changed and self.choices.amount != 1:
            worker.finish(run := run.with_amount(self.choices.amount))
        if run.outcome is None:
            raise InputError(run.error or "its restoration was cancelled")
        return run.outcome

    def command(self, outcome: Outcome) -> str:
        """Return the command line that gives the same file."""
        names = [f"./{one.name}" if one.name.startswith("-") else one.name for one in self.originals]
        words = ["restore" if len(names) == 1 else "merge", *names]
        if outcome.series is not None:
            words += ["--series", str(outcome.series)]
        return shlex.join(["osga", *words, *self.choices.flags()])
