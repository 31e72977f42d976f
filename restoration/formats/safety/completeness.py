"""Checking that a file holds all that its structure declares, since many decoders silently accept a truncated file."""

import math
import mmap
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError

# The size in bytes of each of TIFF's types, and the codes of the TIFF tags that are read here.
_TYPE_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 16: 8, 17: 8, 18: 8}
_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _SUB_PAGES, _LSM = 256, 257, 258, 259, 330, 34412
_PIECES = ((273, 279), (324, 325))  # The offsets and the sizes of strips, and of tiles.
_NUMBERS = {_WIDTH, _HEIGHT, _BITS, _COMPRESSION, _SUB_PAGES, *_PIECES[0], *_PIECES[1]}
# The description, resolution, palette, profile and ImageJ's notes must be complete too. Other tags are not checked,
# because editors leave them pointing past the end of files that are otherwise whole.
_NEEDED = {*_NUMBERS, 270, 282, 283, 320, 34675, 50839, _LSM}
_NEEDED_BOXES = (b"meta", b"mdat", b"moov", b"jp2c")


def check_reaches(path: Path, end: int) -> None:
    """Raise `InputError` if the file is shorter than `end` bytes."""
    _check_end(end, path.stat().st_size)


def _check_end(end: int, size: int) -> None:
    if end > size:
        raise InputError(f"it is truncated: it declares at least {end:,} bytes, and holds {size:,}")


def _unpack(layout: str, data: Any, at: int) -> tuple[Any, ...]:
    _check_end(at + struct.calcsize(layout), len(data))
    return struct.unpack_from(layout, data, at)


def _tiff_page(data: Any, at: int, order: str, is_big: bool) -> tuple[dict[int, np.ndarray], int]:
    """Return the needed tags of the page at offset `at`, with the numeric ones' values, and the next page's offset."""
    counter, pointer = order + "HQ"[is_big], order + "IQ"[is_big]
    entry, inline = f"{order}HH{2 * pointer[1]}", struct.calcsize(pointer)
    start, step, tags = at + struct.calcsize(counter), struct.calcsize(entry), {}
    end = start + _unpack(counter, data, at)[0] * step
    _check_end(end, len(data))
    for place in range(start, end, step):
        code, kind, count, offset = struct.unpack_from(entry, data, place)
        if code in _NEEDED and (size := _TYPE_SIZES.get(kind)):
            offset = offset if count * size > inline else place + step - inline
            _check_end(offset + count * size, len(data))
            values = data[offset : offset + count * size * (code in _NUMBERS)]
            tags[code] = np.frombuffer(values, f"{order}u{size}").astype(np.int64)
    return tags, _unpack(pointer, data, end)[0] if end < len(data) else 0


def _check_pieces(tags: dict[int, np.ndarray], size: int) -> None:
    """Raise `InputError` if a strip or a tile of the page ends beyond the file's `size`."""
    for offsets, counts in ((tags[a], tags[b]) for a, b in _PIECES if a in tags and b in tags):
        if len(offsets) == len(counts) == 1 and tags.get(_COMPRESSION, [1])[0] == 1 and {_WIDTH, _HEIGHT} <= set(tags):
            # Old programs overstate the length of a single uncompressed strip.
            bits = int(np.sum(tags.get(_BITS, 1)))
            counts = counts.clip(max=tags[_HEIGHT][0] * math.ceil(tags[_WIDTH][0] * bits / 8))
        if len(offsets) == len(counts):
            _check_end(int((offsets + counts)[counts > 0].max(initial=0)), size)


def _check_tiff(data: Any) -> None:
    order = "<" if data[:2] == b"II" else ">"
    is_big = b"+" in data[2:4]
    if len(data) >= 2**32 and not is_big:
        return  # The 32-bit offsets have wrapped round, and only the reader for that dialect can undo it.
    waiting, seen, is_lsm = [_unpack(order + "IQ"[is_big], data, 8 if is_big else 4)[0]], {0}, False
    while waiting:
        if (at := waiting.pop()) not in seen:
            seen.add(at)
            tags, following = _tiff_page(data, at, order, is_big)
            waiting += [following, *map(int, tags.get(_SUB_PAGES, ()))]
            if not (is_lsm := is_lsm or _LSM in tags):  # LSM gives its strips' sizes before compression.
                _check_pieces(tags, len(data))


def _check_gif(data: Any) -> None:
    def past_palette(flags_at: int, end: int) -> int:
        (flags,) = _unpack("B", data, flags_at)
        return end + (flags >> 7) * (6 << (flags & 7))

    at = past_palette(10, 13)
    while (kind := _unpack("c", data, at)[0]) in b",!":
        at = past_palette(at + 9, at + 11) if kind == b"," else at + 2
        while length := _unpack("B", data, at)[0]:
            at += 1 + length
        at += 1


def boxes(data: Any, start: int = 0, stop: int | None = None) -> Iterator[tuple[bytes, int, int]]:
    """Yield the type of each box of a HEIC, AVIF, CR3 or JPEG 2000 file, and the start and end of its content."""
    stop = len(data) if stop is None else stop
    while start + 8 <= stop:
        (size, kind), header = struct.unpack_from(">I4s", data, start), 8
        if size == 1:
            size, header = _unpack(">Q", data, start + 8)[0], 16
        size = max(size or stop - start, header)
        yield kind, start + header, start + size
        start += size


def check_complete(path: Path) -> None:
    """Raise `InputError` if a TIFF, GIF, RIFF or ISO media file is truncated. Other readers do their own checks."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            _check_tiff(data)
        elif data[:4] == b"GIF8":
            _check_gif(data)
        elif data[:4] == b"RIFF":
            _check_end(8 + _unpack("<I", data, 4)[0], len(data))
        elif data[4:8] in (b"ftyp", b"jP  "):
            _check_end(max((end for kind, _, end in boxes(data) if kind in _NEEDED_BOXES), default=0), len(data))
