"""Photoshop's image resources, which carry the IPTC captions and keywords of JPEG, PNG, TIFF and PSD files.

The layouts are those of the Photoshop File Formats Specification and of IPTC's Information Interchange Model 4.
"""

import struct
from collections.abc import Iterator

from restoration.formats.photos.previews import holds_picture

IPTC, EXIF, XMP = 0x0404, 0x0422, 0x0424
# Thumbnails; second copies of the EXIF, with their own thumbnails, and of the XMP; and the input's colour profile.
_REMOVED = {0x0409, 0x040C, EXIF, 0x0423, XMP, 0x040F}
_DATASET_MARK = 0x1C
_PREVIEW_DATASETS = {(2, 200), (2, 201), (2, 202), (8, 10)}


def resources(block: bytes) -> Iterator[tuple[int, bytes, bytes]]:
    """Yield the number, header and data of each whole resource. The header is its signature, number and name."""
    at = 0
    while at + 12 <= len(block) and block[at : at + 4].isalnum():
        size_at = at + 6 + (block[at + 6] + 2) // 2 * 2
        start, size = size_at + 4, int.from_bytes(block[size_at : size_at + 4])
        if start + size > len(block):
            return
        yield int.from_bytes(block[at + 4 : at + 6]), block[at:size_at], block[start : start + size]
        at = start + size + size % 2


def find(block: bytes, number: int) -> bytes:
    """Return the data of the resource with that number, or no bytes."""
    return next((data for found, _, data in resources(block) if found == number), b"")


def _packed(header: bytes, data: bytes) -> bytes:
    """Return one resource, padded to an even length."""
    return header + struct.pack(">I", len(data)) + data + bytes(len(data) % 2)


def with_iptc(block: bytes, datasets: bytes) -> bytes:
    """Return a resource block that holds these bare IPTC datasets, unless it has IPTC of its own."""
    if not datasets or find(block, IPTC):
        return block
    return _packed(struct.pack(">4sH2x", b"8BIM", IPTC), datasets) + block


def _without_preview(datasets: bytes) -> bytes:
    """Return IPTC datasets without those that hold or describe a preview."""
    kept, at = [], 0
    while at + 5 <= len(datasets) and datasets[at] == _DATASET_MARK:
        record, number, size = struct.unpack_from(">xBBH", datasets, at)
        start = at + 5
        if size >= 0x8000:  # The lower bits then give the length of the field that holds the size.
            start += size - 0x8000
            size = int.from_bytes(datasets[at + 5 : start])
        if (record, number) not in _PREVIEW_DATASETS and not holds_picture(datasets[start : start + size]):
            kept.append(datasets[at : start + size])
        at = start + size
    return b"".join(kept) + (b"" if any(datasets[at:]) else datasets[at:])  # Padding counts in Photoshop's checksum.


def cleaned(block: bytes) -> bytes:
    """Return a resource block without its previews."""
    kept = []
    for number, header, data in resources(block):
        data = _without_preview(data) if number == IPTC else data
        if number not in _REMOVED and not holds_picture(data):
            kept.append(_packed(header, data))
    return b"".join(kept)
