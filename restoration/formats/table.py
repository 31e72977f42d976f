"""The table of formats. A module has `read(path, series)`; one that writes has `write` and `keeps` too."""

import importlib
import re
from pathlib import Path
from typing import Any, NamedTuple


class Format(NamedTuple):
    name: str
    reader: str
    suffixes: tuple[str, ...]
    magic: bytes | None = None  # A pattern for the file's first bytes. Without one, only its suffix tells.
    writer: str | None = None
    has_series: bool = False
    library: str | None = None  # One that it needs, and that comes with an extra.
    may_be_gzipped: bool = False


_RAW_SUFFIXES = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")
_MRC_SUFFIXES = (".mrc", ".mrcs", ".rec", ".map", ".ccp4")
DICOM = Format("DICOM", "instruments.dicom", (".dcm", ".dicom"), rb".{128}DICM", library="pydicom")
TIFF = Format("TIFF", "tiff.reading", (".tif", ".tiff", ".btf", ".lsm"), rb"II[*+]\0|MM\0[*+]", "tiff.writing", True)
ZARR = Format("Zarr", "zarr.reading", (".zarr",), None, "zarr.writing", True, "zarr")
NPY = Format("NumPy", "npy", (".npy",), rb"\x93NUMPY", "npy")
OTHERS = Format(
    "others", "photos.others", (".gif", ".jp2", ".j2k"), rb"GIF8|\0\0\0\x0cjP  |\xff\x4f\xff\x51"
)  # And whatever else imageio reads.
FORMATS = (
    Format("camera raw", "photos.raw", _RAW_SUFFIXES),  # First, since most of these pass for a TIFF.
    DICOM,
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
    Format("ND2", "instruments.nd2", (".nd2",), rb"\xda\xce\xbe\x0a", has_series=True, library="nd2"),
    Format("MRC", "instruments.mrc", _MRC_SUFFIXES, rb".{208}MAP[ \0]", library="mrcfile", may_be_gzipped=True),
    Format("OME companion", "tiff.reading", (".ome",), has_series=True),
    OTHERS,
)
_READ_ONLY = (".lsm", ".fz")
READ_SUFFIXES = tuple(suffix for kind in FORMATS for suffix in kind.suffixes)
WRITERS = {suffix: kind for kind in FORMATS if kind.writer for suffix in kind.suffixes if suffix not in _READ_ONLY}

_BIO_FORMATS = "convert it to OME-TIFF with Bio-Formats' bfconvert, or with Fiji"
# Those that we know and cannot read: the name, and the way round.
UNREADABLE = {
    **dict.fromkeys((".oib", ".oif", ".oir", ".vsi"), ("an Olympus", _BIO_FORMATS)),
    **dict.fromkeys((".ics", ".ids"), ("an ICS", _BIO_FORMATS)),
    **dict.fromkeys((".dm3", ".dm4"), ("a Gatan", _BIO_FORMATS)),
    **dict.fromkeys((".nii", ".nrrd"), ("a NIfTI or NRRD", _BIO_FORMATS)),
    **dict.fromkeys((".h5", ".hdf5", ".npz"), ("an HDF5 or .npz", "save the array that you want as .npy")),
    **dict.fromkeys((".mp4", ".mov", ".avi", ".mkv"), ("a video", "save its frames with ffmpeg -i FILE %04d.png")),
    **dict.fromkeys((".pdf", ".eps", ".ps", ".svg"), ("a page or a drawing", "export it as PNG")),
    **dict.fromkeys(
        (".exr", ".hdr", ".jxl"), ("an OpenEXR, Radiance or JPEG XL", "convert it to TIFF with ImageMagick")
    ),
    ".dv": ("a DeltaVision", _BIO_FORMATS),
    ".ims": ("an Imaris", _BIO_FORMATS),
    ".zvi": ("a Zeiss ZVI", _BIO_FORMATS),
    ".xisf": ("an XISF", "save it as FITS"),
}


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(3) == b"\x1f\x8b\x08"


def recognise(path: Path, start: bytes) -> Format | None:
    """By the file's first bytes where the format has such, so that a wrong suffix does no harm."""
    for kind in FORMATS:
        if re.match(kind.magic, start, re.DOTALL) if kind.magic else path.suffix.lower() in kind.suffixes:
            return kind
    return DICOM if path.suffix.lower() in DICOM.suffixes else None  # An old one has no mark.


def adapter(module: str | None) -> Any:
    return importlib.import_module(f"restoration.formats.{module}")
