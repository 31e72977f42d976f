"""Keeping the choices for the user's own files from one run of `osga view` to the next.

Each photo, and each merge of photos, has a small JSON file in the user's state folder:
{"version": 1, "photos": [KEY, ...], "choices": {...}}. Nothing is written among the photos, which may be on a read-only
card. A photo's key is a digest of its path, size and time, so another photo of the same name inherits no choices.
"""

import contextlib
import hashlib
import os
from pathlib import Path
from typing import Literal

import platformdirs
from pydantic import BaseModel, Field, ValidationError

from restoration.errors import InputError
from restoration.formats.safety.atomic import Output, atomic_file
from restoration.view.choices import Choices


class _Stored(BaseModel):
    version: Literal[1]
    photos: list[str] = Field(min_length=1)
    choices: Choices


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:32]


def _key(photo: Path) -> str:
    status = photo.stat()
    return _digest((os.path.realpath(photo), status.st_size, status.st_mtime_ns))


def _folder(is_merge: bool) -> Path:
    return platformdirs.user_state_path("osga", appauthor=False) / ("merges" if is_merge else "photos")


def _file_for(keys: list[str]) -> Path:
    return _folder(is_merge=len(keys) > 1) / f"{_digest(keys)}.json"


def load_choices(photos: list[Path]) -> Choices:
    """Return the saved choices for a photo or a merge, or else the defaults. Raises `InputError` for a bad file."""
    try:
        file = _file_for([_key(photo) for photo in photos])
        return _Stored.model_validate_json(file.read_bytes()).choices
    except OSError:
        return Choices()
    except ValidationError:
        raise InputError(f"{file} is damaged or from a later version, so the choices in it were not loaded") from None


def save_choices(photos: list[Path], choices: Choices) -> None:
    """Store the choices for a photo or a merge, in place of the earlier ones."""
    stored = _Stored(version=1, photos=[_key(photo) for photo in photos], choices=choices)
    file = _file_for(stored.photos)
    file.parent.mkdir(0o700, parents=True, exist_ok=True)
    with atomic_file(Output(file, may_replace=True)) as opened:
        opened.write(stored.model_dump_json().encode())


def saved_merges(photos: list[Path]) -> list[list[Path]]:
    """Return the frames of each saved merge whose frames are all among these photos."""
    by_key, merges = {_key(photo): photo for photo in photos if os.path.exists(photo)}, []
    for file in sorted(_folder(is_merge=True).glob("*.json")):
        with contextlib.suppress(OSError, ValidationError, KeyError):
            merges.append([by_key[key] for key in _Stored.model_validate_json(file.read_bytes()).photos])
    return merges
