"""Reading MRC volumes and image stacks, through mrcfile."""

from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import require
from restoration.formats.instruments.units import micrometres
from restoration.formats.picture import MOST_SAMPLES, MOST_SAMPLES_AT_ONCE, Origin, Picture, check_size
from restoration.formats.pixels.axes import arranged
from restoration.formats.pixels.lazy import Mapped
from restoration.formats.table import is_gzipped

_IMAGE_STACK = 0  # The space group of a file whose sections are separate images.
_IMOD_STAMP, _IMOD_STAMP_OFFSET = 1146047817, 152  # IMOD's flags follow its stamp.
_IMOD_SIGNED_BYTES = 1


def read(path: Path, series: int) -> Picture:
    """Return the data with its axes in the order T, Z, Y, X, whatever order the file stores them in."""
    mrcfile = require("mrcfile", "formats")
    with mrcfile.open(path, header_only=True) as file:
        header, step = file.header, file.voxel_size
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    check_size(shape, MOST_SAMPLES_AT_ONCE if is_gzipped(path) else MOST_SAMPLES)
    dtype = np.dtype(np.uint8) if _has_unsigned_bytes(header) else mrcfile.utils.data_dtype_from_header(header)
    if is_gzipped(path):
        pixels = mrcfile.read(path).view(dtype)
    else:
        pixels = Mapped(path.resolve(), header.nbytes + int(header.nsymbt), shape, dtype)
    order = [int(header[name]) for name in ("maps", "mapr", "mapc")]
    is_volume = len(shape) > 2 and header.ispg != _IMAGE_STACK
    if is_volume and sorted(order) == [1, 2, 3]:
        axes = ("T" + "".join(" XYZ"[number] for number in order))[-len(shape) :]
    else:
        axes = "TZYX"[-len(shape) :] if is_volume else ("TXY" if order[1:] == [1, 2] else "TYX")[-len(shape) :]
    voxel = {axis: micrometres(f"{step[axis.lower()]:.7g}", "Å") or 0 for axis in "ZYX"}
    is_placed = any(header.origin.item()) or any(header[f"n{axis}start"] for axis in "xyz")
    extras = {"MRC origin": bool(is_placed), "MRC extended header": bool(header.nsymbt)}
    return arranged(Picture(pixels, axes, origin=Origin.INSTRUMENT, voxel=voxel, extras=extras), *"TZYX")


def _has_unsigned_bytes(header: Any) -> bool:
    """Return whether IMOD wrote the file with unsigned bytes. In the MRC2014 standard, mode 0 is signed."""
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_OFFSET)
    return bool(header.mode == 0 and stamp == _IMOD_STAMP and not flags & _IMOD_SIGNED_BYTES)
