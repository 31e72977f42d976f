"""Exporting many results at once, into a folder or a ZIP archive. No file that exists is ever replaced."""

import contextlib
import filecmp
import itertools
import os
import shutil
import threading
import zipfile
from collections.abc import Iterator
from pathlib import Path

from restoration import progress
from restoration.errors import describe, printable
from restoration.formats.safety.atomic import Output, atomic
from restoration.formats.safety.outputs import make_folder
from restoration.jobs.outputs.names import output_stem, output_suffix
from restoration.view.entry import Entry
from restoration.view.scratch import Scratch
from restoration.view.worker import Worker


class Export:
    """An export in a thread of its own. It waits for photos that are not restored yet, and each one fails alone."""

    def __init__(self, entries: list[Entry], destination: Path | Scratch, worker: Worker) -> None:
        """Start to export into the user's folder or, for a temporary folder, into an archive there."""
        self.total, self.destination = len(entries), destination
        self.saved = 0
        self.failures: list[str] = []
        self.archive: Path | None = None  # The archive, once it is complete.
        self.watcher = progress.Watcher()
        self._thread = threading.Thread(target=self._export, args=(entries, worker))
        self._thread.start()

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def stop(self) -> None:
        """Stop after the present file, and wait for that. Files that are saved already stay."""
        self.watcher.is_cancelled = True
        self._thread.join()

    def _export(self, entries: list[Entry], worker: Worker) -> None:
        try:
            with contextlib.suppress(progress.Cancelled), progress.heard_by(self.watcher):
                if isinstance(self.destination, Path):
                    make_folder(self.destination)
                    self._save_each(entries, worker, _Folder(self.destination))
                    return
                path = self.destination.path / "restored.zip"
                with zipfile.ZipFile(path, "w") as archive:
                    self._save_each(entries, worker, _Archive(archive))
                self.archive = path if self.saved else None
        except Exception as error:
            self.failures.append(describe(error))

    def _save_each(self, entries: list[Entry], worker: Worker, target: "_Folder | _Archive") -> None:
        for entry in entries:
            self.watcher.check()
            try:
                outcome = entry.finished(worker)  # Its file lasts as long as it does.
                target.add(outcome.file, entry.paths)
                self.saved += 1
            except Exception as error:
                self.failures.append(f"{entry.name}: {describe(error)}")


class _Folder:
    """One of the user's folders, as the target of an export."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._used: set[Path] = set()

    def add(self, file: Path, originals: list[Path]) -> None:
        """Copy the file under the first name that is free, unless an earlier export left the very same bytes there."""
        for path in (self._path / name for name in _numbered(file)):
            if not os.path.lexists(path):
                with atomic(Output(path, sources=originals)) as staged:
                    shutil.copyfile(file, staged)
            elif path in self._used or not (path.is_file() and filecmp.cmp(file, path, shallow=False)):
                continue
            self._used.add(path)
            return


class _Archive:
    """An open ZIP archive, as the target of an export."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._used: set[str] = set()

    def add(self, file: Path, originals: list[Path]) -> None:
        """Add the file under the first name that is free, even on a disk that ignores letter case."""
        name = next(name for name in map(printable, _numbered(file)) if name.casefold() not in self._used)
        self._used.add(name.casefold())
        self._archive.write(file, name)


def _numbered(file: Path) -> Iterator[str]:
    """Yield the file's name, and then NAME-2, NAME-3 and so on with the same suffix."""
    yield file.name
    for number in itertools.count(2):
        yield f"{output_stem(file)}-{number}{output_suffix(file)}"
