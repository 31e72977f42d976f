"""Keeping the choices for the user's own files from one run of `osga view` to the next.

Each photo has a small JSON file, {"version": 1, "choices": {...}}, in the user's state folder. Nothing is written among
the photos, which may be on a read-only card. The file is named by a digest of the photo's path, size and time, so
another photo of the same name does not inherit the choices.
"""

import hashlib
import os
from pathlib import Path
from typing import Literal

import platformdirs
from pydantic import BaseModel, ValidationError

from restoration.errors import InputError
from restoration.formats.safety.atomic import Output, atomic_file
from restoration.view.choices import Choices


class _Stored(BaseModel):
    version: Literal[1]
    choices: Choices


def _file_for(photo: Path) -> Path:
    status = photo.stat()
    key = repr((os.path.realpath(photo), status.st_size, status.st_mtime_ns)).encode()
    return platformdirs.user_state_path("osga", appauthor=False) / "choices" / f"{hashlib.sha256(key).hexdigest()}.json"


def load_choices(photo: Path) -> Choices:
    """Return the photo's saved choices, or the defaults if it has none. Raises `InputError` if they are unreadable."""
    try:
        file = _file_for(photo)
        return _Stored.model_validate_json(file.read_bytes()).choices
    except OSError:
        return Choices()
    except ValidationError:
        raise InputError(f"{file} is damaged or from a later version, so the choices in it were not loaded") from None


def save_choices(photo: Path, choices: Choices) -> None:
    """Store the photo's choices in place of the earlier ones."""
    file = _file_for(photo)
    file.parent.mkdir(0o700, parents=True, exist_ok=True)
    with atomic_file(Output(file, may_replace=True)) as opened:
        opened.write(_Stored(version=1, choices=choices).model_dump_json().encode())
