"""The browser's tabs, each of which has a session, and so a photo, of its own."""

import threading
from pathlib import Path

from restoration.view.photo import Photo
from restoration.view.session import Session

# A browser reports a reload in the same way as a tab that is closed, so the last few keep their photo and result.
_CLOSED_TABS_KEPT = 3


class Tabs:
    """The sessions, by the id that each tab has chosen for itself."""

    def __init__(self, folder: Path, first_photo: Photo | None = None) -> None:
        """`folder` is a private one for temporary files. Each new tab starts with `first_photo`."""
        self.folder, self._first_photo, self._lock = folder, first_photo, threading.Lock()
        self._open: dict[str, Session] = {}
        self._closed: dict[str, Session] = {}  # The oldest comes first.

    def session(self, tab: str) -> Session:
        """Return the session of this tab, which is made if the tab is new."""
        with self._lock:
            if tab in self._closed:
                self._open[tab] = self._closed.pop(tab)
            elif tab not in self._open:
                self._open[tab] = Session(self.folder, self._first_photo)
            return self._open[tab]

    def close(self, tab: str) -> None:
        """Take note that a tab was closed or is being reloaded, and free the memory of those closed long ago."""
        with self._lock:
            if tab in self._open:
                self._closed[tab] = self._open.pop(tab)
            dropped = [self._closed.pop(old) for old in list(self._closed)[:-_CLOSED_TABS_KEPT]]
        for session in dropped:
            session.close()

    def close_all(self) -> None:
        """Stop every tab's work."""
        with self._lock:
            sessions = [*self._open.values(), *self._closed.values()]
        for session in sessions:
            session.cancel()
        for session in sessions:
            session.close()
