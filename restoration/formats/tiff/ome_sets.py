"""OME-TIFF sets: one image whose planes, or whose OME-XML, are spread over several files."""

from pathlib import Path
from xml.etree import ElementTree

import tifffile

from restoration.errors import InputError


def is_companion(path: Path) -> bool:
    """Return whether this is a companion file, which holds a set's OME-XML and no pixels."""
    return path.suffix.lower() == ".ome"


def _named_files(xml: str) -> list[str]:
    """Return the names of the files that the OME-XML refers to, in its order and without repeats."""
    root = ElementTree.fromstring(xml)
    names = [uuid.get("FileName") for uuid in root.iterfind(".//{*}UUID")]
    names += [pointer.get("MetadataFile") for pointer in root.iterfind("{*}BinaryOnly")]
    return [name for name in dict.fromkeys(names) if name]


def first_tiff(path: Path) -> tuple[Path, str | None]:
    """Return the TIFF to open for this path, and the OME-XML if the path is a companion file."""
    if not is_companion(path):
        return path, None
    xml = path.read_text("utf-8")
    if not (names := _named_files(xml)):
        raise InputError("it is an OME companion file that names no TIFF file")
    return path.parent / names[0], xml


def _neighbours(path: Path) -> list[Path]:
    """Return the existing files that this file's own OME-XML names."""
    if is_companion(path):
        xml: str | None = path.read_text("utf-8")
    else:
        with tifffile.TiffFile(path) as file:
            xml = file.ome_metadata
    # The names are relative to the file itself, which a link may lead to from another folder.
    folders = dict.fromkeys((path.parent.resolve(), path.resolve().parent))
    named = (folder / name for name in (_named_files(xml) if xml else ()) for folder in folders)
    return [other for other in named if other.is_file() and not other.samefile(path)]


def other_files(path: Path) -> list[Path]:
    """Return the other files of the set that a TIFF or a companion file belongs to."""
    others = _neighbours(path)
    if len(others) == 1:  # It may be a pointer to the one file that holds the set's OME-XML.
        others += [other for other in _neighbours(others[0]) if not other.samefile(path)]
    return others
