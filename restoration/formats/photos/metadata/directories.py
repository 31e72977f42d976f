"""Read and write the tag directories (IFDs) of which TIFF files, EXIF blocks and most raw files are made.

Values stay bytes and remember their offsets. EXIF libraries decode values and lay them out afresh, which garbles UTF-8
text and breaks the offsets inside maker notes. The structure is that of TIFF 6.0, section 2, and of BigTIFF.
"""

import struct
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

SHORT, LONG, UNDEFINED, LONG8 = 3, 4, 7, 16
# The size in bytes of one value of each TIFF type. Type 129 is the UTF-8 text of EXIF 3.0.
TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
TYPE_SIZES[129] = 1
_RATIONALS = (5, 10)
_UNSIGNED_INTEGERS = (1, 3, 4, 13, 16, 18)


class Layout(NamedTuple):
    """The byte order of a TIFF structure, "<" or ">", and whether it has BigTIFF's 64-bit offsets."""

    order: str
    is_big: bool = False

    @property
    def offset(self) -> struct.Struct:
        """Return the format of an offset. A value that is no larger than this is stored in the offset's place."""
        return struct.Struct(self.order + ("Q" if self.is_big else "I"))

    @property
    def entry_count(self) -> struct.Struct:
        """Return the format of the number with which a directory starts."""
        return struct.Struct(self.order + ("Q" if self.is_big else "H"))

    @property
    def record(self) -> struct.Struct:
        """Return the format of an entry's tag, type, count, and offset or value."""
        return struct.Struct(self.order + ("HHQ8s" if self.is_big else "HHI4s"))

    def table_size(self, entries: int) -> int:
        """Return the size in bytes of a directory, without the values that are stored outside it."""
        return self.entry_count.size + entries * self.record.size + self.offset.size


@dataclass(frozen=True)
class Entry:
    """The value of one tag, as the bytes that the file stores."""

    type: int
    value: bytes
    order: str
    at: int = 0  # The offset of the value, if it is too large to be stored in the directory.

    @classmethod
    def of_integers(cls, type: int, numbers: list[int], order: str) -> "Entry":
        """Return a new entry of an unsigned integer type."""
        return cls(type, np.array(numbers, f"{order}u{TYPE_SIZES[type]}").tobytes(), order)

    @property
    def integers(self) -> list[int]:
        """Return the values of an unsigned integer type, or an empty list for any other type."""
        if self.type not in _UNSIGNED_INTEGERS:
            return []
        return np.frombuffer(self.value, f"{self.order}u{TYPE_SIZES[self.type]}").tolist()

    def in_order(self, order: str) -> "Entry":
        """Return the same value in the given byte order."""
        size = 4 if self.type in _RATIONALS else TYPE_SIZES[self.type]
        value = self.value if order == self.order else np.frombuffer(self.value, f"u{size}").byteswap().tobytes()
        return replace(self, value=value, order=order)


@dataclass
class Directory:
    """A directory's entries by tag, its own offset, and the offset of the next directory."""

    entries: dict[int, Entry] = field(default_factory=dict)
    at: int = 0
    following: int = 0

    def integer(self, tag: int) -> int | None:
        """Return the first value of an integer tag, or None if there is none."""
        return next(iter(self.entries[tag].integers), None) if tag in self.entries else None


def read_header(data: Any) -> tuple[Layout, int] | None:
    """Return the layout and the offset of the first directory, or None if `data` starts with no TIFF header.

    Olympus and Panasonic raw files put other numbers in the place of TIFF's 42, so that number is not checked.
    """
    if len(data) < 16 or data[:2] not in (b"II", b"MM"):
        return None
    layout = Layout("<" if data[:2] == b"II" else ">", is_big=data[2:4] in (b"+\0", b"\0+"))
    return layout, layout.offset.unpack_from(data, layout.offset.size)[0]


def read_records(data: Any, at: int, layout: Layout) -> list[tuple[int, int, int, bytes]]:
    """Return the tag, type, count, and offset or value of each entry that `data` holds of the directory at `at`."""
    start = at + layout.entry_count.size
    if start > len(data):
        return []
    count = min(layout.entry_count.unpack_from(data, at)[0], (len(data) - start) // layout.record.size)
    return list(layout.record.iter_unpack(data[start : start + count * layout.record.size]))


def read_directory(data: Any, at: int, layout: Layout) -> Directory:
    """Return the directory at `at`, without entries that are of an unknown type or point past the end of `data`."""
    records, directory, total = read_records(data, at, layout), Directory(at=at), 0
    for tag, kind, count, stored in records:
        if kind not in TYPE_SIZES:
            continue
        size, (offset,) = count * TYPE_SIZES[kind], layout.offset.unpack(stored)
        if size <= len(stored):
            directory.entries[tag] = Entry(kind, stored[:size], layout.order)
        elif offset + size <= len(data) and total <= len(data):  # Overlapping values must not multiply the memory.
            directory.entries[tag] = Entry(kind, bytes(data[offset : offset + size]), layout.order, offset)
            total += size
    if (end := at + layout.table_size(len(records))) <= len(data):
        (directory.following,) = layout.offset.unpack_from(data, end - layout.offset.size)
    return directory


def table_of(records: list[tuple[int, int, int, bytes]], following: int, layout: Layout) -> bytes:
    """Return a directory as a file stores it, from records as `read_records` gives them."""
    packed = b"".join(layout.record.pack(*record) for record in records)
    return layout.entry_count.pack(len(records)) + packed + layout.offset.pack(following)


def pieces_of(directory: Directory, layout: Layout) -> list[tuple[int, bytes]]:
    """Return the (offset, bytes) pieces to write for a directory and its values."""
    records, pieces = [], []
    for tag, entry in directory.entries.items():
        stored = entry.in_order(layout.order).value
        count = len(stored) // TYPE_SIZES[entry.type]
        if len(stored) > layout.offset.size:
            pieces.append((entry.at, stored))
            stored = layout.offset.pack(entry.at)
        records.append((tag, entry.type, count, stored))
    return [*pieces, (directory.at, table_of(records, directory.following, layout))]


def joined(pieces: list[tuple[int, bytes]], start: int = 0) -> bytes:
    """Return the bytes from offset `start` to the end of the last piece, with zeros between the pieces."""
    data = bytearray(max(at + len(piece) for at, piece in pieces) - start)
    for at, piece in pieces:
        data[at - start : at - start + len(piece)] = piece
    return bytes(data)
