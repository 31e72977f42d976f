"""Storing the files that are dropped on the page."""

import re
import shutil
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import tifffile

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.reading import format_of, reading
from restoration.view.display import thumbnail
from restoration.view.photo import Original
from restoration.view.scratch import Scratch

LARGEST_UPLOAD = 2**30  # Bytes.
_LONGEST_NAME = 200  # Bytes.
_NOT_IN_NAMES = re.compile(r'[\x00-\x1f/\\:*?"<>|]')


def receive(stream: IO[bytes], name: str, private_folder: Path) -> Original:
    """Store an upload in a temporary folder of its own. Raises `InputError` unless it is a photo that can be shown.

    The name keeps its letters, since the output is named after it, but loses all that could point to another folder.
    """
    safe = _NOT_IN_NAMES.sub("_", name).encode()[-_LONGEST_NAME:].decode(errors="ignore").lstrip(".") or "photo"
    scratch = Scratch(private_folder)
    path = scratch.path / safe
    try:
        with path.open("wb") as file:
            shutil.copyfileobj(stream, file)
        with reading(path):
            _check_stands_alone(path)
        thumbnail(path)
    except BaseException:
        scratch.delete()
        raise
    return Original(path, name, scratch)


def _check_stands_alone(path: Path) -> None:
    """Refuse a file whose OME-XML names files in other folders, because the user has not handed those over."""
    names = ["/"] * (path.suffix.lower() == ".ome")
    if not names and format_of(path) is table.TIFF:
        with tifffile.TiffFile(path) as file:
            xml = file.ome_metadata
        names = [one.get("FileName", "") for one in ElementTree.fromstring(xml).iter()] if xml else []
    if any(_NOT_IN_NAMES.search(name) for name in names):
        raise InputError("it refers to other files; open it with osga view FILE")
