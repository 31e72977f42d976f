"""An append-only log of JSON lines that survives being killed at any moment."""

import contextlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restoration.formats.safety.atomic import writing
from restoration.formats.safety.permissions import limit_access


@dataclass(frozen=True)
class Journal:
    """A file with one JSON object on each line."""

    path: Path

    def read(self) -> list[dict[str, Any]]:
        """Return the entries in order. A missing file has none, and a line that was cut short is ignored."""
        entries = []
        with contextlib.suppress(FileNotFoundError):
            for line in self.path.read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    entries.append(json.loads(line))
        return [entry for entry in entries if isinstance(entry, dict)]

    def append(self, *entries: dict[str, Any], sources: Iterable[Path] = ()) -> None:
        """Add entries at the end. If that creates the file, only those who may read all `sources` get access to it."""
        is_new = not self.path.exists()
        with writing(self.path), self.path.open("a") as file:
            if is_new:
                limit_access(self.path, sources, readers_may_write=True)
            # The line break comes first, so that it closes off a line that was cut short.
            file.write("".join("\n" + json.dumps(entry) for entry in entries))
