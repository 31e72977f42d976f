"""Read and write a PSF field, which is a grid of PSFs, as an .npz file. docs/files.md describes the format."""

import io
import zipfile
from pathlib import Path

import numpy as np

from restoration.errors import InputError
from restoration.formats.picture import check_size
from restoration.formats.psfs import MOST_PSF_SAMPLES
from restoration.formats.reading import reading
from restoration.formats.safety.atomic import checked_file

FIELD_VERSION = 1
FIELD_SUFFIX = ".npz"


def is_field_file(path: Path) -> bool:
    """Return whether a file is an .npz archive, by its suffix or its content."""
    return path.is_file() and (path.suffix.lower() == FIELD_SUFFIX or zipfile.is_zipfile(path))


def _member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Return one array of the archive. Its size and type are checked before it is read."""
    with archive.open(f"{name}.npy") as file:
        is_old = np.lib.format.read_magic(file) == (1, 0)
        shape, _, dtype = (np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0)(file)
        check_size(shape, MOST_PSF_SAMPLES)
        if dtype.kind not in "buif":
            raise InputError(f"its {name} must be real numbers, not {dtype}")
        file.seek(0)
        return np.lib.format.read_array(file, allow_pickle=False)


def read_field(path: Path) -> np.ndarray:
    """Return the file's `psfs` array. A file with no version, as users make with numpy.savez, counts as version 1."""
    with reading(path), zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist()]
        if "version" in names and (version := _member(archive, "version").item()) not in range(1, FIELD_VERSION + 1):
            raise InputError(f"it has format version {version}, and this release reads up to {FIELD_VERSION}")
        if "psfs" not in names and len(names) != 1:
            raise InputError(f"a PSF field needs an array named psfs, and it holds {', '.join(names) or 'none'}")
        return _member(archive, "psfs" if "psfs" in names else names[0])


def write_field(path: Path, psfs: np.ndarray) -> None:
    """Write a grid of PSFs with the current format version."""
    packed = io.BytesIO()
    np.savez_compressed(packed, version=FIELD_VERSION, psfs=psfs)
    with checked_file(path) as file:
        file.write(packed.getbuffer())
