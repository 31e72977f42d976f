"""The offsets inside a maker note, which is the camera maker's private part of EXIF.

Nearly every maker note is a short header followed by a tag directory. Canon, Sony, Panasonic and others count its
offsets from the start of the EXIF block, so they must be corrected when the note moves.
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from restoration.formats.photos.metadata.directories import TYPE_SIZES, Entry, Layout, read_records

# Notes with these headers count their offsets from within themselves, and can move freely.
_SELF_CONTAINED = (b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM\0", b"FUJIFILM", b"Apple iOS\0", b"PENTAX \0", b"RICOH\0II")
_LONGEST_HEADER = 20  # In bytes.
_DIRECTORY_POINTER = 13  # A TIFF type.


class _Pointer(NamedTuple):
    """An offset that counts from the start of the EXIF block."""

    place: int  # Where the note stores it.
    offset: int
    size: int  # The size in bytes of the value to which it points.
    layout: Layout


def _directory_pointers(note: Entry, start: int) -> list[_Pointer]:
    """Return the pointers of the directory that follows a header at `start` in the note, if there is a directory.

    Its place and byte order are those that give the most valid entries. Its offsets count from the start of the EXIF
    block if they all point past the directory itself; otherwise the list is empty.
    """
    candidates = []
    for at in range(start, start + _LONGEST_HEADER + 1, 2):
        for layout in (Layout("<"), Layout(">")):
            if at + 2 <= len(note.value):
                (entries,) = layout.entry_count.unpack_from(note.value, at)
                fits = at + 2 + entries * layout.record.size <= len(note.value)
                records = read_records(note.value, at, layout) if fits else []
                if all(kind in TYPE_SIZES or not count for _, kind, count, _ in records):
                    candidates.append((sum(count > 0 for _, _, count, _ in records), at, layout, records))
    if not candidates:
        return []
    _, at, layout, records = max(candidates, key=lambda candidate: candidate[0])
    pointers = []
    for index, (_, kind, count, stored) in enumerate(records):
        size, (offset,) = count * TYPE_SIZES.get(kind, 0), layout.offset.unpack(stored)
        if offset and (size > len(stored) or kind == _DIRECTORY_POINTER):  # An offset of zero marks an unused entry.
            pointers.append(_Pointer(at + 2 + (index + 1) * layout.record.size - len(stored), offset, size, layout))
    table_end = note.at + at + 2 + len(records) * layout.record.size
    return pointers if all(pointer.offset >= table_end for pointer in pointers) else []


def _pointers(note: Entry) -> Iterator[_Pointer]:
    """Yield the pointers of the note's directory, and of the directories that Olympus and Ricoh nest in its values."""
    if note.value.startswith(_SELF_CONTAINED):
        return
    for outer in _directory_pointers(note, 0):
        yield outer
        nested = _directory_pointers(note, outer.offset - note.at)
        is_inside = all(inner.offset + inner.size <= note.at + len(note.value) for inner in nested)
        yield from nested if is_inside else ()


def outside_values(note: Entry) -> list[tuple[int, int]]:
    """Return the offset and size of each value that a maker note keeps outside its own declared extent."""
    return [(one.offset, one.size) for one in _pointers(note) if one.offset + one.size > note.at + len(note.value)]


def moved(note: Entry, at: int) -> bytes:
    """Return a maker note's bytes, with its offsets corrected for a new place in an EXIF block or TIFF file."""
    value = bytearray(note.value)
    for pointer in _pointers(note):
        pointer.layout.offset.pack_into(value, pointer.place, (pointer.offset + at - note.at) % 2**32)
    for mark, order in ((b"II*\0", "<"), (b"MM\0*", ">")):  # Canon's footer repeats the note's own offset.
        if value.endswith(mark + struct.pack(f"{order}I", note.at % 2**32)):
            value[-4:] = struct.pack(f"{order}I", at % 2**32)
    return bytes(value)
