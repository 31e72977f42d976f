"""The chunk of a WebP file that holds a run's record (WebP Container Specification)."""

import struct

from restoration.formats import records

_HEADER_SIZE = 12
_ALPHA_FLAG = 0x10


def _chunk(kind: bytes, content: bytes) -> bytes:
    return kind + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def with_record(encoded: bytes, record: bytes, width: int, height: int, has_alpha: bool) -> bytes:
    """Return a WebP file with the record at its end. Only the extended layout allows such a chunk, so that is used."""
    chunks = encoded[_HEADER_SIZE:]
    if not chunks.startswith(b"VP8X"):
        size = b"".join((side - 1).to_bytes(3, "little") for side in (width, height))
        chunks = _chunk(b"VP8X", struct.pack("<I", _ALPHA_FLAG * has_alpha) + size) + chunks
    return _chunk(b"RIFF", b"WEBP" + chunks + _chunk(records.WEBP_CHUNK, record))


def read_record(data: bytes) -> bytes | None:
    """Return the text of the record that a WebP file holds, if it holds one."""
    at = _HEADER_SIZE
    while at + 8 <= len(data):
        kind, size = struct.unpack_from("<4sI", data, at)
        if kind == records.WEBP_CHUNK:
            return data[at + 8 : at + 8 + size]
        at += 8 + size + size % 2
    return None
