"""Files that are dropped on the page."""

import re
import shutil
import tempfile
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree

import tifffile

from restoration.errors import InputError
from restoration.formats import table
from restoration.formats.reading import format_of, reading

LARGEST_UPLOAD = 2**30
_PIECE, _LONGEST_NAME = 2**20, 200
_NOT_IN_NAMES = re.compile(r'[\x00-\x1f/\\:*?"<>|]')


def receive(stream: IO[bytes] | Any, size: int, name: str, folder: Path) -> Path:
    """Into a folder of its own, under a name that can point nowhere else."""
    if size > LARGEST_UPLOAD:
        raise InputError(f"{name} has {size:,} bytes, and the page takes {LARGEST_UPLOAD:,}; use osga restore")
    safe = _NOT_IN_NAMES.sub("_", name).encode()[-_LONGEST_NAME:].decode(errors="ignore").lstrip(".") or "photo"
    path = Path(tempfile.mkdtemp(dir=folder), safe)
    try:
        with path.open("wb") as file:
            while size > 0 and (piece := stream.read(min(size, _PIECE))):
                size -= file.write(piece)
        if size > 0:
            raise InputError(f"only a part of {name} arrived")
        with reading(path):
            _check_stands_alone(path)
    except BaseException:
        shutil.rmtree(path.parent)
        raise
    return path


def _check_stands_alone(path: Path) -> None:
    """OME-XML can name files anywhere on the disk, which the user has not given."""
    names = ["/"] * (path.suffix.lower() == ".ome")
    if not names and format_of(path) is table.TIFF:
        with tifffile.TiffFile(path) as file:
            xml = file.ome_metadata
        names = [one.get("FileName", "") for one in ElementTree.fromstring(xml).iter()] if xml else []
    if any(_NOT_IN_NAMES.search(name) for name in names):
        raise InputError("it refers to other files; open it with osga view FILE")
