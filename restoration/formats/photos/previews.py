"""Find pictures that are embedded in metadata, such as thumbnails and previews.

Such a picture shows the photo as it was before it was edited, so it must not reach an output. The places that standards
reserve for previews are cleared by the modules in `metadata`. This search by content covers all other places.
"""

import base64
import contextlib
import html
import re
import urllib.parse
import zlib
from collections.abc import Iterator
from typing import Any

from restoration.formats.photos.metadata.directories import read_directory, read_header

# Minolta and Sony overwrite the first byte of the JPEG previews in their maker notes.
_JPEG_AFTER_FIRST_BYTE = re.compile(rb"\xd8\xff[\xc0-\xfe]")
_JPEG_MARKER = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")  # These exceptions occur within compressed data.
_STARTS_OF_FRAME, _START_OF_SCAN, _END_OF_IMAGE = range(0xC0, 0xD0), 0xDA, 0xD9
_SIGNATURES = [
    re.compile(pattern, re.DOTALL)
    for pattern in (
        rb"\x89PNG\r\n\x1a\n",
        rb"GIF8[79]a.{0,6}[^ -~\s]",  # Prose may name this format too.
        rb"RIFF....WEBP",
        rb"BM....\0\0\0\0..\0\0[\x0c\x28\x6c\x7c]\0\0\0",
        rb"8BPS\0[\1\2]\0\0",  # Photoshop.
        rb"\0\0\0(.ftyp|\x0cjP  |\x0cJXL )",  # HEIC, AVIF and video; JPEG 2000; JPEG XL.
        rb"\xff\x4f\xff\x51\0",  # A bare JPEG 2000 codestream.
    )
]
_TIFF_HEADER, _TIFF_PIXEL_TAGS = re.compile(rb"II\*\0|MM\0\*"), {273, 324}
_ZLIB_OR_GZIP_HEADER = re.compile(rb"\x78[\x01\x5e\x9c\xda]|\x1f\x8b\x08")
_HEX_RUN, _BASE64_RUN = re.compile(rb"[0-9a-fA-F]{64,}"), re.compile(rb"[\w+/-]{44,}")
_LINE_BREAKS = re.compile(rb"\\[nr]|[\s\\\0]")  # With JSON's escapes, and the zeros of UTF-16 text.
_SMALLEST_PICTURE = 32  # In bytes. Less than this holds no more than an image file's header.
_MOST_ENCODINGS = 3  # For example: base64 of gzip of XML, which holds base64 again.
_MOST_INFLATED_BYTES = 2**22


def jpeg_segments(data: Any, start: int = 0) -> Iterator[tuple[int, int, int]]:
    """Yield the marker of each segment of the JPEG stream at `start`, and the offsets at which its content lies.

    The compressed data between the segments is skipped. The last marker is End Of Image, unless the stream is cut.
    """
    at = start + 2
    while found := _JPEG_MARKER.search(data, at):
        marker, at = found[0][1], found.end()
        if marker == _END_OF_IMAGE:
            yield marker, at, at
            return
        content, at = at + 2, at + max(int.from_bytes(data[at : at + 2]), 2)
        yield marker, content, at


def _jpeg_end(data: bytes, start: int) -> int | None:
    """Return where the JPEG stream at `start` ends, or None if these bytes only resemble the start of one."""
    previous_end, has_frame, has_pixels = start + 2, False, False
    for marker, content, end in jpeg_segments(data, start):
        if marker == _END_OF_IMAGE:
            return end if has_pixels else None
        if not has_pixels and data[previous_end : content - 3].strip(b"\xff\0"):
            return None  # Before the pixels, only padding lies between the segments.
        has_frame = has_frame or marker in _STARTS_OF_FRAME
        previous_end, has_pixels = end, has_pixels or (has_frame and marker == _START_OF_SCAN)
    return len(data) if has_pixels else None


def without_jpegs(data: bytes) -> bytes:
    """Return `data` with zeros in the place of each JPEG stream in it, so that all offsets stay valid."""
    blanked, end = bytearray(data), 0
    for found in _JPEG_AFTER_FIRST_BYTE.finditer(data, 1):
        start = found.start() - 1
        if start >= end and (stream_end := _jpeg_end(data, start)):
            blanked[start:stream_end], end = bytes(stream_end - start), stream_end
    return bytes(blanked)


def _holds_tiff(data: bytes) -> bool:
    """Return whether `data` holds a TIFF with pixels. A bare TIFF header also starts EXIF blocks and maker notes."""
    for found in _TIFF_HEADER.finditer(data):
        rest = memoryview(data)[found.start() :]
        if (header := read_header(rest)) and _TIFF_PIXEL_TAGS & set(read_directory(rest, header[1], header[0]).entries):
            return True
    return False


def _decodings(data: bytes) -> Iterator[bytes]:
    """Yield what the zlib, gzip, hexadecimal and base64 parts of `data` decode to."""
    for found in _ZLIB_OR_GZIP_HEADER.finditer(data):
        with contextlib.suppress(zlib.error):
            inflater = zlib.decompressobj(zlib.MAX_WBITS | 32)  # It accepts either header.
            yield inflater.decompress(memoryview(data)[found.start() :], _MOST_INFLATED_BYTES)
    text = html.unescape(urllib.parse.unquote(data.decode("latin-1"), "latin-1")).encode("latin-1", "replace")
    text = _LINE_BREAKS.sub(b"", text)
    # Other letters may run into the start of encoded data, so each alignment is tried.
    for run in _HEX_RUN.findall(text):
        for shifted in (run, run[1:]):
            yield bytes.fromhex(shifted[: len(shifted) // 2 * 2].decode())
    for run in _BASE64_RUN.findall(text):
        for shifted in (run[shift:] for shift in range(4)):
            yield base64.urlsafe_b64decode(shifted[: len(shifted) // 4 * 4])


def holds_picture(data: bytes, encodings: int = _MOST_ENCODINGS) -> bool:
    """Return whether `data` holds an image or video file, as it is or under up to `encodings` layers of encoding."""
    if len(data) < _SMALLEST_PICTURE:
        return False
    if any(one.search(data) for one in _SIGNATURES) or without_jpegs(data) != data or _holds_tiff(data):
        return True
    return encodings > 0 and any(holds_picture(decoded, encodings - 1) for decoded in _decodings(data))
