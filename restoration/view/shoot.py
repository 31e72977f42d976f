"""The photos in the filmstrip, the browser's tabs that look at them, and the order in which they are restored."""

import shutil
import threading
from dataclasses import dataclass
from pathlib import Path

from restoration.errors import InputError
from restoration.view.choices import WHOLE_PHOTO, Box
from restoration.view.entry import Entry
from restoration.view.export import Export
from restoration.view.photo import Original
from restoration.view.run import Run
from restoration.view.saved_choices import saved_merges
from restoration.view.scratch import Scratch
from restoration.view.worker import Worker

# A browser reports a reload in the same way as a tab that is closed, so the last few keep their dropped photos.
_CLOSED_TABS_KEPT = 3
_LEAST_FREE_BYTES = 2**29  # With less room than this for temporary files, only photos that are needed are restored.


@dataclass
class Tab:
    """One tab of the browser."""

    id: str  # The tab chooses this itself.
    entry: Entry | None = None  # The photo in view,
    visible: Box = WHOLE_PHOTO  # and the part of it that is on the screen.
    export: Export | None = None  # Its latest export.


class Shoot:
    """Holds the server's photos. Every tab sees the files that the command named, and its own dropped files."""

    def __init__(self, private_folder: Path, files: list[Path], export_folder: Path | None = None) -> None:
        """Start the worker, which restores while a tab is open. `private_folder` is for temporary files."""
        self.private_folder, self.export_folder = private_folder, export_folder
        named = {file: Entry((Original(file, str(file)),), private_folder) for file in files}
        self._entries = list(named.values())
        for frames in saved_merges(files):
            self._insert_merge([named[file] for file in frames])
        self._open: dict[str, Tab] = {}
        self._closed: dict[str, Tab] = {}  # The oldest comes first.
        self._exports: list[Export] = []  # These go on even if their tabs are closed.
        self._lock = threading.RLock()
        self.worker = Worker(self._next_run)

    def tab(self, name: str) -> Tab:
        """Return the tab of that id, which is made if it is new."""
        with self._lock:
            if name not in self._open:
                self._open[name] = self._closed.pop(name, Tab(name))
            return self._open[name]

    def entries(self, tab: Tab) -> list[Entry]:
        """Return the tab's filmstrip."""
        with self._lock:
            return [entry for entry in self._entries if entry.tab in (None, tab.id)]

    def entry(self, tab: Tab, name: str) -> Entry:
        """Return the entry of that id in the tab's filmstrip."""
        for entry in self.entries(tab):
            if entry.id == name:
                return entry
        raise InputError("that photo is not open in this tab")

    def look_at(self, tab: Tab, name: str, visible: Box) -> None:
        """Take note of the entry that the tab shows, and of its visible part. An unknown id stands for the first."""
        with self._lock:
            entries = self.entries(tab)
            tab.entry = next((entry for entry in entries if entry.id == name), entries[0] if entries else None)
            tab.visible = visible
            self._mark_visible()
        self.worker.wake()

    def add_upload(self, tab: Tab, original: Original) -> Entry:
        """Put a dropped file at the end of the tab's filmstrip."""
        with self._lock:
            self._entries.append(entry := Entry((original,), self.private_folder, tab.id))
        return entry

    def add_merge(self, tab: Tab, names: list[str]) -> Entry:
        """Return the merge of the entries with those ids. A new one goes into the filmstrip, after the last of them."""
        with self._lock:
            chosen = {original for name in names for original in self.entry(tab, name).originals}
            frames = [entry for entry in self._entries if len(entry.originals) == 1 and entry.reference in chosen]
            if len(frames) < 2:
                raise InputError("select at least two photos to merge")
            same = (entry for entry in self.entries(tab) if set(entry.originals) == chosen)
            merged = next(same, None) or self._insert_merge(frames)
        merged.choose({})  # This saves it for the next run.
        return merged

    def _insert_merge(self, frames: list[Entry]) -> Entry:
        owner = next((frame.tab for frame in frames if frame.tab is not None), None)
        merged = Entry(tuple(frame.reference for frame in frames), self.private_folder, owner)
        self._entries.insert(self._entries.index(frames[-1]) + 1, merged)
        return merged

    def put_first(self, entry: Entry) -> None:
        """Have a waiting entry in view start now, by putting off a restoration that nobody is waiting for."""
        with self._lock:
            in_view = [tab.entry for tab in self._open.values()]
            is_exporting = any(export.is_running for export in self._exports)
            if entry in in_view and entry.run.status == "waiting" and not is_exporting:
                for other in self._entries:
                    if other.run.status == "running" and other not in in_view:
                        other.restart()
        self.worker.wake()

    def start_export(self, tab: Tab, only_kept: bool, as_archive: bool) -> None:
        """Export the tab's photos that are kept or, without `only_kept`, all that are not rejected."""
        wanted = ("keep",) if only_kept else ("keep", "undecided")
        with self._lock:
            entries = [entry for entry in self.entries(tab) if entry.choices.decision in wanted]
            self._exports = [export for export in self._exports if export.is_running]
            if not entries:
                raise InputError("there is nothing to export")
            if tab.export in self._exports:
                raise InputError("an export is running already")
            folder = None if as_archive else self.export_folder
            tab.export = Export(entries, folder or Scratch(self.private_folder), self.worker)
            self._exports.append(tab.export)

    def is_short_of_space(self) -> bool:
        """Return whether the disk for temporary files is too full to restore photos ahead of need."""
        return shutil.disk_usage(self.private_folder).free < _LEAST_FREE_BYTES

    def close_tab(self, name: str) -> None:
        """Take note that a tab was closed or is being reloaded, and drop the photos of those closed long ago."""
        with self._lock:
            if name in self._open:
                self._closed[name] = self._open.pop(name)
            for old in list(self._closed)[:-_CLOSED_TABS_KEPT]:
                del self._closed[old]
                self._entries = [entry for entry in self._entries if entry.tab != old]

    def close(self) -> None:
        """Stop all work."""
        self.worker.stop()
        for export in self._exports:
            export.stop()

    def _mark_visible(self) -> None:
        visible = {tab.entry: tab.visible for tab in self._open.values()}
        for entry in self._entries:
            entry.run.set_visible(visible.get(entry))

    def _next_run(self) -> Run | None:
        """Return the waiting run that is nearest ahead of a photo in view. Rejected photos are passed over."""
        with self._lock:
            self._mark_visible()
            works_ahead, waiting = not self.is_short_of_space(), []
            for tab in self._open.values():
                entries = self.entries(tab)
                start = entries.index(tab.entry) if tab.entry is not None else 0
                for distance, entry in enumerate(entries[start:] + entries[:start]):
                    is_due = entry is tab.entry or (works_ahead and entry.choices.decision != "reject")
                    if is_due and entry.run.status == "waiting":
                        waiting.append((distance, entry.run))
                        break
            return min(waiting, key=lambda pair: pair[0])[1] if waiting else None
