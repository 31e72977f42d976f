"""The ancillary chunks of a PNG file (PNG Specification, third edition), which are carried through as they are.

Pillow sees only the chunks that hold pixels or a profile. It would take text under a key such as "gamma" for a setting.
"""

import contextlib
import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats import records
from restoration.formats.colour.tags import with_chromaticities, with_colour_tags
from restoration.formats.photos.metadata import exif, names, photoshop
from restoration.formats.photos.metadata.bundle import Metadata, read_exif
from restoration.formats.photos.previews import holds_picture
from restoration.formats.picture import Picture

Chunk = tuple[bytes, bytes]  # Its type and its data.
_SIGNATURE_SIZE, _HEADER_END = 8, 33
_PALETTE = 3  # The colour type of a PNG whose pixels are indices.
_FOR_PILLOW = {b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND", b"acTL", b"fcTL", b"fdAT", b"iCCP", b"pHYs"}
_TEXT, _EXIF = {b"tEXt", b"zTXt", b"iTXt"}, {b"eXIf", b"exIf"}
_COLOUR_SPACE = {b"iCCP", b"sRGB", b"gAMA", b"cHRM"}
_COLOUR = {*_COLOUR_SPACE, b"cICP", b"mDCV", b"cLLI"}
# These registered chunks hold for the restored pixels too: offset, calibration, scale, stereo layout and time.
_STILL_TRUE = {b"oFFs", b"pCAL", b"sCAL", b"sTER", b"tIME"}
# These describe how the input's pixels were stored, and are dropped without a warning.
_OUTDATED = {b"sBIT", b"hIST", b"sPLT", b"iDOT"}
_LONGEST_UNKNOWN_CHUNK = 1024  # In bytes. A longer one could hold a recognisable picture in a private format.
_LONGEST_TEXT = 2**26  # In bytes, for all compressed text together.
_XMP_KEY, _RAW_PROFILE = b"XML:com.adobe.xmp", b"Raw profile type "


def read_chunks(data: bytes) -> list[Chunk]:
    """Return a PNG's chunks up to its end mark. What follows that mark becomes the data of the IEND chunk."""
    chunks: list[Chunk] = []
    at = _SIGNATURE_SIZE
    while at + 8 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, at)
        end = at + 12 + size
        if kind == b"IEND":
            return [*chunks, (kind, data[end:])]
        if end > len(data):
            raise InputError("it is truncated")
        content = data[at + 8 : end - 4]
        if kind in (b"IHDR", b"PLTE") and _packed([(kind, content)]) != data[at:end]:
            raise InputError(f"it is damaged: the checksum of its {kind.decode()} chunk is wrong")
        chunks.append((kind, content))
        at = end
    return chunks


def _packed(chunks: list[Chunk]) -> bytes:
    """Return chunks as a file stores them, each with its length and checksum."""
    return b"".join(
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(kind)))
        for kind, data in chunks
    )


def for_pillow(chunks: list[Chunk]) -> bytes:
    """Return a PNG file that has only the chunks that Pillow is to read."""
    kept = [chunk for chunk in chunks if chunk[0] in _FOR_PILLOW - {b"IEND"}]
    return b"\x89PNG\r\n\x1a\n" + _packed([*kept, (b"IEND", b"")])


def _texts(chunks: list[Chunk]) -> Iterator[tuple[Chunk, bytes, bytes | None]]:
    """Yield each text chunk with its key and its text, which is None if it is damaged or too long to inflate."""
    allowance = _LONGEST_TEXT
    for kind, data in (chunk for chunk in chunks if chunk[0] in _TEXT):
        key, _, text = data.partition(b"\0")
        is_compressed = kind == b"zTXt" or (kind == b"iTXt" and text.startswith(b"\1"))
        text = text[2:].split(b"\0", 2)[-1] if kind == b"iTXt" else text[1:] if kind == b"zTXt" else text
        inflater = zlib.decompressobj()
        if is_compressed:
            with contextlib.suppress(zlib.error):
                text = inflater.decompress(text, max(allowance, 1))
                allowance -= len(text)
        yield (kind, data), key, text if inflater.eof or not is_compressed else None


def _raw_profile(key: bytes, text: bytes) -> tuple[bytes, bytes]:
    """Return the kind and bytes of a profile that ImageMagick stored as hexadecimal text; else return empty bytes."""
    if key.startswith(_RAW_PROFILE):
        with contextlib.suppress(ValueError, IndexError):
            digits = b"".join(text.split(b"\n", 3)[3].split())  # The first lines give its name and length.
            return key.removeprefix(_RAW_PROFILE).lower(), bytes.fromhex(digits.decode())
    return b"", b""


def read_metadata(chunks: list[Chunk]) -> tuple[Metadata, dict[str, Any]]:
    """Return a PNG's EXIF, XMP and IPTC, and the `Picture.extras` for its text and other chunks."""
    metadata = Metadata(read_exif(next((data for kind, data in chunks if kind in _EXIF), None)))
    extras: dict[str, Any] = {names.PNG_TEXT: [], names.PNG_CHUNKS: []}
    for chunk, key, text in _texts(chunks):
        profile_kind, profile = _raw_profile(key, text or b"")
        if text is None:
            extras["damaged text"] = True
        elif key == _XMP_KEY or profile_kind == b"xmp":
            metadata.xmp = metadata.xmp or profile or text
        elif profile_kind == b"exif" or profile.startswith(exif.PREFIX):
            metadata.exif = metadata.exif or read_exif(profile)
        elif profile_kind in (b"8bim", b"iptc"):
            metadata.resources += profile if profile.startswith(b"8BIM") else photoshop.with_iptc(b"", profile)
        elif holds_picture(text):
            extras[names.OTHER_PICTURES] = True
        else:
            extras[names.PNG_TEXT].append(chunk)
    for kind, data in chunks:
        if kind == b"IEND":
            extras["data after the image"] = any(data)
        elif kind not in _FOR_PILLOW | _TEXT | _EXIF | _COLOUR | _OUTDATED | {b"bKGD", records.PNG_CHUNK}:
            is_safe_to_copy = kind[3:].islower() and len(data) <= _LONGEST_UNKNOWN_CHUNK and kind[:1].islower()
            if (kind in _STILL_TRUE or is_safe_to_copy) and not holds_picture(data):
                extras[names.PNG_CHUNKS].append((kind, data))
            else:
                name = f"private {kind.decode() if kind.isalpha() else 'unnamed'} chunk"
                extras[names.CONTENT_CREDENTIALS if kind == b"caBX" else name] = True
    return metadata, extras


def with_colours(picture: Picture, chunks: list[Chunk]) -> Picture:
    """Return the picture with its PNG's colour chunks, and with a profile that says the same to other formats."""
    found = {kind: data for kind, data in chunks if kind in _COLOUR}
    if not picture.icc_profile and b"sRGB" not in found:
        if encoding_power := int.from_bytes(found.get(b"gAMA", b"")[:4]) / 1e5:
            picture = replace(picture, gamma=round(1 / encoding_power, 2))
        if len(found.get(b"cHRM", b"")) == 32 and b"cICP" not in found:
            picture = with_chromaticities(picture, np.frombuffer(found[b"cHRM"], ">u4") / 1e5)
    if len(tags := found.get(b"cICP", b"")) == 4:
        picture = with_colour_tags(picture, (tags[0], tags[1]), is_full_range=bool(tags[3]))
    return replace(picture, png_chunks=list(found.items()))


def pixel_aspect(chunks: list[Chunk], swaps_axes: bool) -> list[Chunk]:
    """Return the pHYs chunk for the upright photo, if the input's has no unit and so gives only the pixels' shape."""
    found = [data for kind, data in chunks if kind == b"pHYs" and data[8:] == b"\0"]
    return [(b"pHYs", data[4:8] + data[:4] + data[8:] if swaps_axes else data) for data in found[:1]]


def background(chunks: list[Chunk]) -> list[Chunk]:
    """Return the bKGD chunk, if there is one, as grey or RGB on a scale of 16 bits."""
    found = dict(chunks)
    colour, (bits, colour_type) = found.get(b"bKGD", b""), found[b"IHDR"][8:10]
    if colour_type == _PALETTE and colour:
        samples = np.frombuffer(found.get(b"PLTE", b"")[3 * colour[0] :][:3], np.uint8) / 255
    else:
        samples = np.frombuffer(colour[: len(colour) // 2 * 2], ">u2") / (2**bits - 1)
    return [(b"bKGD", np.rint(65535 * samples.clip(0, 1)).astype(">u2").tobytes())] if len(samples) in (1, 3) else []


def _chunks_to_write(picture: Picture) -> list[Chunk]:
    """Return the chunks for all of a picture's metadata."""
    chunks, extras = [], picture.extras
    for kind, data in picture.png_chunks:
        is_too_deep = kind == b"bKGD" and picture.dtype == np.uint8
        chunks.append((kind, (np.frombuffer(data, ">u2") >> 8).astype(">u2").tobytes() if is_too_deep else data))
    if not _COLOUR_SPACE & dict(chunks).keys():
        if picture.icc_profile:
            chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
        elif picture.gamma:
            chunks.append((b"gAMA", round(1e5 / float(picture.gamma)).to_bytes(4)))
    if picture.resolution and (units_a_metre := {2: 1 / 0.0254, 3: 100}.get(picture.resolution_unit)):
        dots = (min(round(dots * units_a_metre), 2**31 - 1) for dots in picture.resolution)
        chunks.append((b"pHYs", struct.pack(">IIB", *dots, 1)))
    if block := extras.get(names.EXIF):
        chunks.append((b"eXIf", block))
    if packet := extras.get(names.XMP):
        chunks.append((b"iTXt", _XMP_KEY + bytes(5) + packet))
    if resources := extras.get(names.IPTC):
        text = b"\niptc\n%8d\n%s\n" % (len(resources), resources.hex("\n", -36).encode())
        chunks.append((b"zTXt", _RAW_PROFILE + b"iptc\0\0" + zlib.compress(text)))
    if picture.record:
        chunks.append((records.PNG_CHUNK, picture.record))
    return chunks + extras.get(names.PNG_TEXT, []) + extras.get(names.PNG_CHUNKS, [])


def with_metadata(encoded: bytes, picture: Picture) -> bytes:
    """Return a PNG file that holds only pixels, with the picture's metadata added after its header."""
    return encoded[:_HEADER_END] + _packed(_chunks_to_write(picture)) + encoded[_HEADER_END:]
