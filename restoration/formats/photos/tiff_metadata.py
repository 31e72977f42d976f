"""EXIF, XMP and IPTC in TIFF files, and in the raw files that are built like them."""

import mmap
import os
import re
from pathlib import Path
from typing import Any, BinaryIO

from restoration.formats.photos.metadata import exif, names, photoshop
from restoration.formats.photos.metadata.bundle import Metadata
from restoration.formats.photos.metadata.directories import (
    Directory,
    joined,
    pieces_of,
    read_directory,
    read_header,
    read_records,
    table_of,
)
from restoration.formats.photos.metadata.exif import Exif
from restoration.formats.picture import Picture

KEPT = {names.EXIF, names.XMP, names.IPTC}
# The tags of a TIFF's page that describe the photo and not its storage: the document's name, description, make, model,
# page name, software, date, artist, computer and copyright, and Windows' rating, title, comment, author and keywords.
DESCRIPTIVE_TAGS = {269, 270, 271, 272, 285, 305, 306, 315, 316, 33432, 18246, 18249, *range(40091, 40096)}
# The exposure settings that older raw files (TIFF/EP) keep in the page itself, and EXIF in a directory of its own.
_EXPOSURE_TAGS = {33434, 33437, 34850, 34855, 36867, *range(37377, 37387)}
_DESCRIPTION, _XMP, _IPTC, _RESOURCES = 270, 700, 33723, 34377
_LAYOUT_DESCRIPTION = re.compile(rb'\{"shape"|ImageJ=|<\?xml|<OME')  # These say how a TIFF's pages make up a stack.
_PLAIN_SHAPE = re.compile(rb'\{"shape": \[\d+, \d+(, [234])?\]\}[ \0]*')  # The page's own tags say as much.
_HEAD_SIZE = 2**16  # tifffile writes the first directory and its description at the start of the file.


def metadata_of(data: Any, at: int | None = None) -> Metadata:
    """Return the metadata of the page at offset `at` of a TIFF structure, or of its first page."""
    if (tags := Exif.read(data, at)) is None:
        return Metadata()
    page = tags.entries(exif.MAIN)
    packet, iptc, resources = (page[tag].value if tag in page else b"" for tag in (_XMP, _IPTC, _RESOURCES))
    if exposure := {tag: page[tag] for tag in _EXPOSURE_TAGS & page.keys()}:
        tags.directories[exif.PHOTO] = Directory(exposure | tags.entries(exif.PHOTO))
    if _DESCRIPTION in page and _LAYOUT_DESCRIPTION.match(page[_DESCRIPTION].value):
        del page[_DESCRIPTION]
    tags.directories[exif.MAIN].entries = {
        tag: page[tag] for tag in page.keys() & {*DESCRIPTIVE_TAGS, exif.ORIENTATION}
    }
    return Metadata(tags, packet, photoshop.with_iptc(resources, iptc), is_exif_block=False)


def read(path: Path, page_offset: int, width: int, height: int) -> dict[str, Any]:
    """Return the `Picture.extras` for a TIFF's page, whose displayed size is `width` × `height` pixels.

    There is EXIF only if the page has camera or GPS tags, since any TIFF may have the descriptive ones.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        metadata = metadata_of(data, page_offset)
    has_exif = metadata.exif is not None and len(metadata.exif.directories) > 1
    return {
        name: value for name, value in metadata.take_extras(width, height).items() if name != names.EXIF or has_exif
    }


def extratags(picture: Picture) -> list[tuple[int, str, int, bytes, bool]]:
    """Return the picture's XMP and IPTC as `extratags` for tifffile."""
    resources = picture.extras.get(names.IPTC, b"")
    values = {_XMP: picture.extras.get(names.XMP), _IPTC: photoshop.find(resources, photoshop.IPTC)}
    values[_RESOURCES] = resources
    return [(tag, "B", len(value), value, True) for tag, value in values.items() if value]


def append_exif(file: BinaryIO, picture: Picture) -> None:
    """Add the picture's EXIF to a TIFF that tifffile has written, since tifffile writes no EXIF directories.

    They go at the end of the file, with a new copy of the first page's directory that points to them. `file` must be
    open for reading too.
    """
    if (tags := Exif.read(picture.extras.get(names.EXIF, b""))) is None:
        return
    file.seek(0)
    head = file.read(_HEAD_SIZE)
    header = read_header(head)
    assert header is not None
    layout, page = header[0], read_directory(head, header[1], header[0])
    described = {tag: entry for tag, entry in tags.entries(exif.MAIN).items() if tag in DESCRIPTIVE_TAGS}
    own = read_records(head, page.at, layout)
    is_plain = _DESCRIPTION in page.entries and _PLAIN_SHAPE.fullmatch(page.entries[_DESCRIPTION].value)
    if not is_plain and any(record[0] == _DESCRIPTION for record in own):
        described.pop(_DESCRIPTION, None)
    tags.directories[exif.MAIN] = Directory(described)
    end = file.seek(0, os.SEEK_END)
    directories = tags.moved(end, layout).directories
    appended = joined([piece for directory in directories.values() for piece in pieces_of(directory, layout)], end)
    appended += bytes((end + len(appended)) % 2)
    # The page's own entries are copied as records, so their values stay where they are, and a repeated tag stays too.
    records = [one for one in own if one[0] not in directories[exif.MAIN].entries]
    records += read_records(appended, directories[exif.MAIN].at - end, layout)
    file.write(appended + table_of(sorted(records, key=lambda record: record[0]), page.following, layout))
    file.seek(layout.offset.size)
    file.write(layout.offset.pack(end + len(appended)))
