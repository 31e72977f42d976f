"""The table of file formats, and recognising a file's format.

A format's reader is a module with `read(path, series) -> Picture`. Its writer is a module with
`write(file, picture, name)` and `keeps(picture, name)`, which returns the names of the metadata that it carries over.
"""

import importlib
import re
from pathlib import Path
from typing import Any, NamedTuple


class Format(NamedTuple):
    """One row of the table."""

    name: str
    reader: str  # The module's name, relative to `restoration.formats`.
    suffixes: tuple[str, ...]
    magic: bytes | None = None  # A pattern for the file's first bytes. Without one, the suffix decides.
    writer: str | None = None
    has_series: bool = False  # Whether a file may hold several separate images.
    library: str | None = None  # The optional dependency that the reader imports.
    may_be_gzipped: bool = False


_RAW_SUFFIXES = (
    *(".dng", ".crw", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf", ".ori", ".rw2", ".rwl"),
    *(".pef", ".srw", ".kdc", ".dcr", ".k25", ".erf", ".mef", ".mos", ".mrw", ".3fr", ".fff", ".iiq"),
)
# A DeltaVision header has a small number for the pixel type at byte 12, and its mark at byte 96, in either byte order.
_DELTAVISION_MAGIC = rb".{12}([\0-\7]\0{3}.{80}\xa0\xc0|\0{3}[\0-\7].{80}\xc0\xa0)"
_LEGACY_ND2_TRAILER = b"LABORATORY IMAGING ND BOX MAP 00"  # Eight more bytes follow it.
_MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".map", ".ccp4")
DICOM = Format("DICOM", "instruments.dicom", (".dcm", ".dicom"), rb".{128}DICM", library="pydicom")
TIFF = Format("TIFF", "tiff.reading", (".tif", ".tiff", ".btf", ".lsm"), rb"II[*+]\0|MM\0[*+]", "tiff.writing", True)
ZARR = Format("Zarr", "zarr.reading", (".zarr",), None, "zarr.writing", True, "zarr")
NPY = Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", "npy")
ND2 = Format("ND2", "instruments.nd2", (".nd2",), rb"\xda\xce\xbe\x0a", has_series=True, library="nd2")
# This reader is also tried on every file that no row claims.
OTHERS = Format(
    "others",
    "photos.others",
    (".gif", ".jp2", ".j2k", ".jpf", ".jpx", ".psd"),
    rb"GIF8|8BPS|\0\0\0\x0cjP  |\xff\x4f\xff\x51",
)
FORMATS = (
    Format("camera raw", "photos.raw", _RAW_SUFFIXES),  # Most raw files begin as a TIFF does, so this row is first.
    DICOM,  # Its preamble may hold anything, and is often a TIFF header.
    TIFF,
    ZARR,
    NPY,
    Format("PNG", "photos.common", (".png",), rb"\x89PNG", "photos.writing"),
    Format("JPEG", "photos.common", (".jpg", ".jpeg"), rb"\xff\xd8\xff", "photos.writing"),
    Format("BMP", "photos.common", (".bmp",), rb"BM....\0\0", "photos.writing"),
    Format("WEBP", "photos.common", (".webp",), rb"RIFF....WEBP", "photos.writing"),
    Format("PPM", "photos.common", (".pgm", ".ppm", ".pnm"), rb"P[1-6f]\s", "photos.writing"),
    Format("AVIF", "photos.common", (".avif",), rb"....ftyp(avi[fs]|m[is]f1.{4,16}avif)"),
    Format("HEIC", "photos.heic", (".heic", ".heif", ".hif"), rb"....ftyp(he[iv][cxms]|m[is]f1)", has_series=True),
    Format(
        "FITS",
        "instruments.fits",
        (".fits", ".fit", ".fts", ".fz"),
        rb"SIMPLE  =",
        "instruments.fits",
        True,
        "astropy.io.fits",
        may_be_gzipped=True,
    ),
    Format("CZI", "instruments.czi", (".czi",), rb"ZISRAWFILE", has_series=True, library="czifile"),
    Format("LIF", "instruments.lif", (".lif",), rb"\x70\0\0\0....\x2a", has_series=True, library="liffile"),
    ND2,
    Format("DeltaVision", "instruments.deltavision", (".dv", ".r3d", ".d3d"), _DELTAVISION_MAGIC, library="mrc"),
    Format("MRC", "instruments.mrc", _MRC_SUFFIXES, rb".{208}MAP[ \0]", library="mrcfile", may_be_gzipped=True),
    Format("OME companion", "tiff.reading", (".ome",), has_series=True),
    OTHERS,
)
_READ_ONLY = (".lsm", ".fz")
READ_SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes)
WRITERS = {suffix: kind for kind in FORMATS if kind.writer for suffix in kind.suffixes if suffix not in _READ_ONLY}

_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats' bfconvert, or with Fiji"
# For each known format that is not read: its name in a message, and how to convert it.
UNREADABLE = {
    **dict.fromkeys((".oib", ".oif", ".oir", ".vsi"), ("an Olympus", _BIO_FORMATS)),
    **dict.fromkeys((".ics", ".ids"), ("an ICS", _BIO_FORMATS)),
    **dict.fromkeys((".dm3", ".dm4"), ("a Gatan", _BIO_FORMATS)),
    **dict.fromkeys((".nii", ".nrrd"), ("a NIfTI or NRRD", _BIO_FORMATS)),
    **dict.fromkeys((".h5", ".hdf5", ".npz"), ("an HDF5 or .npz", "save the array that you want as .npy")),
    **dict.fromkeys((".mp4", ".mov", ".avi", ".mkv"), ("a video", "osga merge makes one picture of its frames")),
    **dict.fromkeys((".pdf", ".eps", ".ps", ".svg"), ("a page or a drawing", "export it as PNG")),
    **dict.fromkeys(
        (".exr", ".hdr", ".jxl"), ("an OpenEXR, Radiance or JPEG XL", "convert it to TIFF with ImageMagick")
    ),
    ".ims": ("an Imaris", _BIO_FORMATS),
    ".zvi": ("a Zeiss ZVI", _BIO_FORMATS),
    ".xisf": ("an XISF", "save it as FITS"),
}


def is_zarr(path: Path) -> bool:
    """Return whether the path is the folder of a Zarr array or group."""
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_gzipped(path: Path) -> bool:
    """Return whether the file begins as gzip data does."""
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def _is_legacy_nd2(path: Path) -> bool:
    """Return whether the file is an ND2 of the legacy kind, which is a JPEG 2000 file with Nikon's index at its end."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - len(_LEGACY_ND2_TRAILER) - 8, 0))
        return file.read().startswith(_LEGACY_ND2_TRAILER)


def recognise(path: Path, start: bytes) -> Format | None:
    """Return the format of the file whose first bytes are `start`, or None if no row of the table claims it.

    The content decides wherever a format has a signature, so that a wrong suffix does no harm.
    """
    if start[4:8] == b"jP  " and (path.suffix.lower() in ND2.suffixes or _is_legacy_nd2(path)):
        return ND2
    for kind in FORMATS:
        if re.match(kind.magic, start, re.DOTALL) if kind.magic else path.suffix.lower() in kind.suffixes:
            return kind
    return DICOM if path.suffix.lower() in DICOM.suffixes else None  # Old DICOM files have no signature.


def adapter(module: str | None) -> Any:
    """Import and return a reader or a writer by its name in the table."""
    return importlib.import_module(f"restoration.formats.{module}")
