"""The header-data units (HDUs) of a FITS file: which hold science images, and which an output carries over."""

import re
from dataclasses import dataclass
from io import BufferedIOBase
from typing import Any

from restoration.errors import InputError
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, check_size

RECORD = 2880  # Headers and data are padded to a multiple of this many bytes.
# Words in the names of the extensions that describe a science image: flags, errors, weights, distortion and so on.
_AUXILIARY = re.compile(
    r"MASK|FLAG|QUAL|WEIGHT|UNCERT|VARIAN|ERROR|NOISE|WCSDVARR|D2IMARR|ICCPROFILE|THUMB|PREVIEW|COVERAGE|EXPMAP"
    r"|(?<![A-Z])(\w*DQ|MSK|BPM|BADPIX|ERRS?|I(NV)?VAR|VAR|SIGMA|RMS|STAT|STDEV|UNC|WHT|WGT|WMAP|CTX|CON|AREA|EXP"
    r"|SAMP|TIME|WAVELENGTH|PSF|BKG|BACKGROUND|SEG|SEGMAP)(?![A-Z])"
)
_COPY = re.compile("THUMB|PREVIEW|^ORIG|^RAW")
_NOT_PRINTABLE = re.compile(rb"[^ -~]")


@dataclass(frozen=True)
class OtherUnits:
    """The HDUs before and after a science image, each as the bytes that its file holds."""

    before: tuple[bytes, ...] = ()
    after: tuple[bytes, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.before or self.after)


def science_images(units: Any) -> list[Any]:
    """Return the image HDUs that are to be restored, in the file's order.

    These are the extensions named SCI if there are any, as in Hubble's and Webb's files. Otherwise they are the images
    whose names and classes do not mark them as auxiliary.
    """
    images = [unit for unit in units if unit.is_image and unit.shape]
    planes = [unit for unit in images if len(unit.shape) > 1]
    named = [unit for unit in planes if unit.name == "SCI" or unit is units[0]]
    if any(unit.name == "SCI" for unit in named):
        return named
    return [unit for unit in planes if not _is_auxiliary(unit, planes)] or planes or images


def _is_auxiliary(unit: Any, planes: list[Any]) -> bool:
    """Return whether an image describes another. Unnamed integers beside a float image of their size are its flags."""
    if _AUXILIARY.search(f"{unit.name} {unit.header.get('HDUCLAS2', '')}".upper()):
        return True
    first = planes[0]
    return not unit.name and unit.shape == first.shape and first.header["BITPIX"] < 0 < unit.header["BITPIX"]


def is_copy(unit: Any, science: list[Any]) -> bool:
    """Return whether an HDU is a thumbnail or another copy of a science image, which would show it unedited."""
    return unit.is_image and unit not in science and bool(_COPY.search(unit.name.upper()))


def _owner(unit: Any, units: list[Any], science: list[Any]) -> Any:
    """Return the science image that an HDU is, or describes pixel by pixel; None if it belongs to the whole file."""
    if unit in science:
        return unit
    alike = [image for image in science if unit.is_image and image.shape[-2:] == unit.shape[-2:]]
    same_version = [image for image in alike if image.ver == unit.ver]
    earlier = [image for image in alike if units.index(image) < units.index(unit)]
    return same_version[0] if len(same_version) == 1 else earlier[-1] if earlier else None


def other_units(file: BufferedIOBase, units: list[Any], science: list[Any], image: Any) -> OtherUnits:
    """Return the HDUs that go with one science image: all but copies, the other science images and their own maps.

    The primary HDU is among them only if `image` is to stay an extension.
    """
    kept = [unit for unit in units if not is_copy(unit, science) and _owner(unit, units, science) in (None, image)]
    check_size((sum(unit.fileinfo()["datSpan"] for unit in kept if unit is not image),), 4 * MOST_SAMPLES_AT_ONCE)
    was_primary = "SIMPLE" in image.header  # fpack moves a primary image into an extension, and marks it so.
    place = kept.index(image) if units[0] in kept and not was_primary else 0
    stored = [_stored(file, unit) for unit in kept if unit is not image and (place or unit is not units[0])]
    return OtherUnits(tuple(stored[:place]), tuple(stored[place:]))


def header_text(file: BufferedIOBase, unit: Any) -> str:
    """Return an HDU's header with a space for each character that FITS forbids, such as a tab."""
    info = unit.fileinfo()
    file.seek(info["hdrLoc"])
    return _NOT_PRINTABLE.sub(b" ", file.read(info["datLoc"] - info["hdrLoc"])).decode("ascii")


def _stored(file: BufferedIOBase, unit: Any) -> bytes:
    header, size = header_text(file, unit).encode("ascii"), unit.fileinfo()["datSpan"]
    return header + file.read(size).ljust(size, b"\0")


def check_complete(file: BufferedIOBase, last: Any) -> None:
    """Raise `InputError` if the file ends inside its last HDU, or inside a further one that Astropy has left out."""
    info = last.fileinfo()
    file.seek(info["datLoc"] + max(info["datSpan"] - RECORD, 0))
    rest = file.read(2 * RECORD)  # Some programs do not pad the last record.
    following = rest[RECORD:] if info["datSpan"] else rest
    if (info["datSpan"] and not rest) or (following and b"XTENSION".startswith(following[:8])):
        raise InputError("it is truncated")
