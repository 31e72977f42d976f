"""An append-only log of JSON lines that survives being killed at any moment."""

import contextlib
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from restoration.formats.safety.atomic import writing


@dataclass(frozen=True)
class Journal:
    path: Path

    def read(self) -> list[dict[str, Any]]:
        entries = []
        for line in self.path.read_bytes().splitlines() if self.path.exists() else ():
            with contextlib.suppress(ValueError):  # A line cut short records nothing.
                entries.append(json.loads(line))
        return entries

    def append(self, entry: dict[str, Any]) -> None:
        with writing(self.path), self.path.open("a") as file:
            file.write("\n" + json.dumps(entry))  # The break comes first, to close off a line cut short.


def stamp(path: Path) -> str:
    """Changes when the file, or any file in the folder, does. Hashing a terabyte would take too long."""
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file():
            status = file.stat()
            digest.update(repr((str(file.relative_to(path)), status.st_size, status.st_mtime_ns)).encode())
    return digest.hexdigest()[:32]
