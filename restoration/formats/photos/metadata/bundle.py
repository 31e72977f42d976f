"""The EXIF, XMP and IPTC of one photo, from the form in which a reader finds them to the form that outputs get."""

from dataclasses import dataclass
from typing import Any

from restoration.formats.photos.metadata import exif, names, photoshop, xmp
from restoration.formats.photos.metadata.display import Display
from restoration.formats.photos.metadata.exif import Exif


def read_exif(block: bytes | None) -> Exif | None:
    """Return the EXIF in a block, which may start with JPEG's prefix, or None if there is none."""
    return Exif.read((block or b"").removeprefix(exif.PREFIX).removeprefix(exif.PREFIX))


@dataclass
class Metadata:
    """A photo's metadata as its file holds it."""

    exif: Exif | None = None
    xmp: bytes = b""
    resources: bytes = b""  # Photoshop's, which include the IPTC.
    is_exif_block: bool = True  # False if the EXIF is spread over a TIFF or raw file, and needs a layout of its own.

    @classmethod
    def from_info(cls, info: dict[Any, Any]) -> "Metadata":
        """Return the metadata in the `info` of a Pillow or pi-heif image."""
        return cls(read_exif(info.get("exif")), info.get("xmp") or b"")

    @property
    def orientation(self) -> int:
        """Return the EXIF orientation, from 1 to 8. That of the XMP serves if the EXIF has none."""
        stated = self.exif and self.exif.directories[exif.MAIN].integer(exif.ORIENTATION) or xmp.orientation(self.xmp)
        return stated if stated and stated <= 8 else 1

    def take_extras(self, width: int, height: int) -> dict[str, Any]:
        """Return the `Picture.extras` of the upright photo of this size. The EXIF is edited in the process."""
        display = Display(width, height, self.orientation)
        packet, lost = xmp.cleaned(self.xmp, display)
        block = b""
        if self.exif is not None:
            had_note = exif.MAKER_NOTE in self.exif.entries(exif.PHOTO)
            self.exif.remove_pictures()
            self.exif.make_upright(display)
            block = b"" if self.exif.is_empty else self._exif_block(self.exif)
            if had_note and exif.MAKER_NOTE not in self.exif.entries(exif.PHOTO):
                lost.add(names.MAKER_NOTE)
        extras = {names.EXIF: block, names.XMP: packet, names.IPTC: photoshop.cleaned(self.resources)}
        return {name: value for name, value in extras.items() if value} | dict.fromkeys(sorted(lost), True)

    def _exif_block(self, tags: Exif) -> bytes:
        """Return the least changed block that fits a JPEG, if any does."""
        if self.is_exif_block and len(block := tags.in_place()) <= exif.LONGEST_BLOCK:
            return block
        if len(tags.packed()) > exif.LONGEST_BLOCK:
            tags.entries(exif.PHOTO).pop(exif.MAKER_NOTE, None)  # Some raw formats keep sensor data in so large a note.
        return tags.packed()
