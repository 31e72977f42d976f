"""EXIF metadata (CIPA DC-008): remove its previews, and correct the tags that turning a photo upright changes.

An EXIF block is written back with every kept value at the offset where it was found, so text keeps its encoding and a
maker note's offsets stay valid. All other bytes become zeros, which clears the thumbnail whatever its format.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from restoration.formats.photos.metadata import maker_notes
from restoration.formats.photos.metadata.directories import (
    LONG,
    LONG8,
    SHORT,
    Directory,
    Entry,
    Layout,
    joined,
    pieces_of,
    read_directory,
    read_header,
)
from restoration.formats.photos.metadata.display import Display
from restoration.formats.photos.previews import holds_picture, without_jpegs

PREFIX = b"Exif\0\0"  # It precedes the block in a JPEG, and in some other files.
LONGEST_BLOCK = 65533 - len(PREFIX)  # In bytes: what one JPEG segment holds.
# Each directory is known by the tag that points to it.
MAIN, PHOTO, GPS, INTEROPERABILITY = 0, 34665, 34853, 40965
_PARENTS = {PHOTO: MAIN, GPS: MAIN, INTEROPERABILITY: PHOTO}
ORIENTATION, MAKER_NOTE = 274, 37500
_WIDTHS, _HEIGHTS = (256, 40962), (257, 40963)
_RESOLUTION_PAIRS = ((282, 283), (41486, 41487))  # For printing, and on the sensor.
_SUBJECT_POSITIONS = (37396, 41492)
# These hold or point to pixels: strips, tiles, sub-images, thumbnails, Photoshop's data and a DNG's original.
_PIXEL_TAGS = {273, 279, 324, 325, 330, 513, 514, 20507, 34377, 37724, 50740, 50828}
_HEADER_SIZE = 8


@dataclass
class Exif:
    """The directories of an EXIF block, without that of the thumbnail."""

    order: str
    directories: dict[int, Directory]
    maker_values: list[tuple[int, bytes]] = field(default_factory=list)  # Those stored outside the maker note.

    @classmethod
    def read(cls, data: Any, at: int | None = None) -> "Exif | None":
        """Return the EXIF of a block or TIFF file, or None if it has no header. `at` picks a TIFF's page."""
        if (header := read_header(data)) is None:
            return None
        layout, first = header
        exif = cls(layout.order, {MAIN: read_directory(data, at or first, layout)})
        exif.directories[MAIN].following = 0
        for name, parent in _PARENTS.items():
            offset = exif.directories.get(parent, Directory()).integer(name)
            if offset and (directory := read_directory(data, offset, layout)).entries:
                exif.directories[name] = replace(directory, following=0)
        if note := exif.entries(PHOTO).get(MAKER_NOTE):
            spans = maker_notes.outside_values(note)
            exif.maker_values = [(at, bytes(data[at : at + size])) for at, size in spans if at + size <= LONGEST_BLOCK]
        return exif

    def entries(self, name: int) -> dict[int, Entry]:
        """Return the entries of a directory by tag. A missing directory has none."""
        return self.directories.get(name, Directory()).entries

    @property
    def is_empty(self) -> bool:
        """Return whether there is nothing to keep once the photo is upright."""
        return set(self.directories) == {MAIN} and set(self.entries(MAIN)) <= {ORIENTATION}

    def remove_pictures(self) -> None:
        """Remove every tag that holds a picture. A maker note stays if zeroing its JPEG previews is enough."""
        if note := self.entries(PHOTO).get(MAKER_NOTE):
            self.entries(PHOTO)[MAKER_NOTE] = replace(note, value=without_jpegs(note.value))
        self.maker_values = [(at, value) for at, value in self.maker_values if value and not holds_picture(value)]
        for name, directory in self.directories.items():
            children = {child for child in self.directories if _PARENTS.get(child) == name}
            unwanted = _PIXEL_TAGS | (set(_PARENTS) - children)
            directory.entries = {
                tag: entry
                for tag, entry in directory.entries.items()
                if tag not in unwanted and not holds_picture(entry.value)
            }

    def make_upright(self, display: Display) -> None:
        """Make the orientation, size, resolution and subject position describe the photo as it is displayed."""
        numbers = {ORIENTATION: 1} | dict.fromkeys(_WIDTHS, display.width) | dict.fromkeys(_HEIGHTS, display.height)
        for entries in (self.entries(MAIN), self.entries(PHOTO)):
            for tag, number in numbers.items():
                if tag in entries and entries[tag].integers != [number]:
                    kind = SHORT if entries[tag].type == SHORT and number < 2**16 else LONG
                    entries[tag] = Entry.of_integers(kind, [number], self.order)
            for across, down in _RESOLUTION_PAIRS:
                if display.swaps_axes and across in entries and down in entries:
                    entries[across], entries[down] = entries[down], entries[across]
            for tag in _SUBJECT_POSITIONS:
                if tag in entries and display.orientation != 1 and len(entries[tag].integers) >= 2:
                    entries[tag] = _turned_subject(entries[tag], display)

    def in_place(self) -> bytes:
        """Return an EXIF block that has every directory and value at its present offset."""
        layout, mark = Layout(self.order), b"II*\0" if self.order == "<" else b"MM\0*"
        pieces = [piece for directory in self.directories.values() for piece in pieces_of(directory, layout)]
        return joined([*self.maker_values, *pieces, (0, mark + layout.offset.pack(self.directories[MAIN].at))])

    def packed(self) -> bytes:
        """Return an EXIF block that is laid out afresh, with no gaps."""
        return self.moved(_HEADER_SIZE, Layout(self.order)).in_place()

    def moved(self, start: int, layout: Layout) -> "Exif":
        """Return a copy whose directories and values follow one another from offset `start`."""
        directories, at = {}, start
        for name, old in sorted(self.directories.items()):
            tags = set(old.entries) | {child for child in self.directories if _PARENTS.get(child) == name}
            directories[name] = new = Directory(at=at + at % 2, following=old.following)
            at = new.at + layout.table_size(len(tags))
            for tag, entry in old.entries.items():
                if len(entry.value) > layout.offset.size:
                    at += at % 2  # TIFF puts values at even offsets.
                    value = maker_notes.moved(entry, at) if tag == MAKER_NOTE else entry.value
                    entry, at = replace(entry, value=value, at=at), at + len(value)
                new.entries[tag] = entry
        for name in directories.keys() - {MAIN}:
            pointer = Entry.of_integers(LONG8 if layout.is_big else LONG, [directories[name].at], layout.order)
            directories[_PARENTS[name]].entries[name] = pointer
        for directory in directories.values():
            directory.entries = dict(sorted(directory.entries.items()))
        return Exif(layout.order, directories)


def _turned_subject(entry: Entry, display: Display) -> Entry:
    """Return the subject's centre, and its width and height if it has them, in the displayed photo's pixels."""
    x, y, *extent = entry.integers
    stored_width, stored_height = display.size(display.width, display.height)
    across, down = display.point(min(x / stored_width, 1), min(y / stored_height, 1))
    centre = [min(round(number), 2**16 - 1) for number in (across * display.width, down * display.height)]
    turned = Entry.of_integers(entry.type, centre + (extent[::-1] if display.swaps_axes else extent), entry.order)
    return replace(turned, at=entry.at)
