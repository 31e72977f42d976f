"""MRC volumes and stacks, through mrcfile."""

from pathlib import Path

from restoration.errors import require
from restoration.formats.instruments.units import micrometres
from restoration.formats.picture import MOST_SAMPLES, MOST_SAMPLES_AT_ONCE, Origin, Picture, check_size
from restoration.formats.pixels.axes import arranged
from restoration.formats.pixels.lazy import Mapped
from restoration.formats.table import is_gzipped

_IMAGE_STACK = 0  # The space group of a file whose sections are separate images.


def read(path: Path, series: int) -> Picture:
    mrcfile = require("mrcfile", "formats")
    with mrcfile.open(path, header_only=True) as file:
        header, step = file.header, file.voxel_size
    shape = tuple(map(int, mrcfile.utils.data_shape_from_header(header)))
    check_size(shape, MOST_SAMPLES_AT_ONCE if is_gzipped(path) else MOST_SAMPLES)
    if is_gzipped(path):
        pixels = mrcfile.read(path)
    else:
        dtype = mrcfile.utils.data_dtype_from_header(header)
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
