"""Read the properties of an AVIF or HEIC file (ISO/IEC 23008-12) that its decoders do not pass on."""

import struct
from collections.abc import Iterator

from restoration.errors import InputError
from restoration.formats.photos.metadata import names
from restoration.formats.safety.completeness import boxes

_MOST_PIXELS = 210_000_000  # The largest sensors in phones have 200 million.
_FIRST_UNBOUNDED_LEVEL, _LARGEST_BOUNDED_FRAME = 20, 35_651_584  # AV1's levels up to 6.3 promise frames within this.
# The item types and auxiliary image types that show what else a file holds.
_COMPANIONS = {
    **dict.fromkeys((b"tmap", b"hdrgainmap"), names.GAIN_MAP),
    **dict.fromkeys((b"auxiliary:depth", b"auxid:2"), names.DEPTH_MAP),
}


def _children(data: bytes, start: int = 0) -> dict[bytes, bytes]:
    """Return the content of each box in `data` by its type, except for the box of pixels."""
    return {kind: data[first:end] for kind, first, end in boxes(data, start) if kind != b"mdat"}


def _associations(table: bytes) -> Iterator[tuple[int, int]]:
    """Yield each pair of an item's number and the index, from 1, of one of its properties, from an "ipma" box."""
    item_size, place_size, at = 4 if table[0] else 2, 1 + table[3] % 2, 8
    for _ in range(int.from_bytes(table[4:8])):
        item, count, at = int.from_bytes(table[at : at + item_size]), table[at + item_size], at + item_size + 1
        for _ in range(count):
            yield item, int.from_bytes(table[at : at + place_size]) % 2 ** (8 * place_size - 1)
            at += place_size


class Description:
    """The properties of a file's primary image."""

    def __init__(self, data: bytes) -> None:
        top = _children(data)
        meta = _children(top.get(b"meta", b""), 4)
        holder = _children(meta.get(b"iprp", b""))
        listed = holder.get(b"ipco", b"")
        self._all = [(kind, listed[first:end]) for kind, first, end in boxes(listed)]
        primary, table = int.from_bytes(meta.get(b"pitm", b"")[4:]), holder.get(b"ipma", bytes(8))
        self._own = [self._all[place - 1] for item, place in _associations(table) if item == primary and place]
        self._names = meta.get(b"iinf", b"") + b"".join(content for kind, content in self._all if kind == b"auxC")
        self._track = top.get(b"moov", b"")
        self._has_video = b"mpvd" in top or b"MotionPhoto_Data" in top.get(b"sefd", b"")

    def _first(self, kind: bytes, prefix: bytes = b"", of_any: bool = False) -> bytes:
        """Return the primary image's first property of this type. With `of_any`, that of another image serves too."""
        found = (content for name, content in self._own + self._all * of_any if name == kind)
        return next((content for content in found if content.startswith(prefix)), b"")

    @property
    def colour_tags(self) -> tuple[int, int] | None:
        """Return the ITU-T H.273 numbers of the primaries and the transfer function, if the file gives them."""
        tags = self._first(b"colr", b"nclx")
        return struct.unpack_from(">HH", tags, 4) if tags else None

    @property
    def av1_bits(self) -> int:
        """Return an AVIF's bit depth. A grid of tiles states it in its tiles, and an animation in its track."""
        settings = self._first(b"av1C", of_any=True) or self._track.partition(b"av1C")[2]
        return {0x40: 10, 0x60: 12}.get(settings[2] & 0x60, 8)

    @property
    def companions(self) -> dict[str, bool]:
        """Return the `Picture.extras` that say whether the file also holds a gain map, a depth map or a video."""
        found = {name: True for mark, name in _COMPANIONS.items() if mark in self._names}
        return found | {names.VIDEO: self._has_video}

    def check_size(self) -> None:
        """Refuse too large a declared size, to which a decoder would spend a long time enlarging a small frame."""
        width, height = struct.unpack_from(">4xII", self._first(b"ispe") or bytes(12))
        settings = self._first(b"av1C")
        is_bounded = bool(settings) and settings[1] % 32 < _FIRST_UNBOUNDED_LEVEL
        if width * height > (limit := _LARGEST_BOUNDED_FRAME if is_bounded else _MOST_PIXELS):
            raise InputError(f"it declares {width} × {height} pixels, more than the limit of {limit:,} for its kind")
