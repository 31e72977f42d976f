"""The photos that the command names, and the folder that their results go to."""

import os
import re
from pathlib import Path

from restoration.errors import InputError
from restoration.jobs.many.listing import is_plain_folder, list_images
from restoration.view.photo import Photo


def list_photos(inputs: list[Path]) -> list[Path]:
    """Return the named files and the images in the named folders, in the order of a file manager.

    A single file is opened now, so that its error reaches the terminal. Of several, a bad one fails later, and alone.
    """
    if len(inputs) == 1 and not is_plain_folder(inputs[0]):
        Photo.open(inputs[0])
    for path in inputs:
        if not os.path.lexists(path):
            raise InputError(f"cannot read {path}: no such file or folder")
    return sorted(list_images(inputs, []), key=_natural_order) if inputs else []


def default_export_folder(inputs: list[Path]) -> Path | None:
    """Return FOLDER-restored beside the first input if that is a folder, or else the folder that holds it."""
    if not inputs:
        return None
    first = Path(os.path.abspath(inputs[0]))
    return first.parent / f"{first.name}-restored" if is_plain_folder(first) else first.parent


def _natural_order(path: Path) -> list[str | int]:
    """Return a key that ignores letter case, and puts 9.jpg before 10.jpg."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", str(path).casefold()))]
