"""Reading and writing NumPy's .npy, which holds a bare array. Nothing is unpickled."""

from pathlib import Path
from typing import BinaryIO

import numpy as np

from restoration.formats.picture import MOST_SAMPLES, Picture, check_size, guess_axes
from restoration.formats.pixels.axes import write_in_order
from restoration.formats.pixels.lazy import Mapped, Rearranged


def read(path: Path, series: int) -> Picture:
    """Return the array, which stays on disk until it is sliced."""
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    check_size(array.shape, MOST_SAMPLES)
    if array.flags.c_contiguous:
        return Picture(Mapped(path.resolve(), array.offset, array.shape, array.dtype), guess_axes(array.shape))
    backwards = Mapped(path.resolve(), array.offset, array.shape[::-1], array.dtype)  # It is in Fortran order.
    return Picture(Rearranged(backwards, list(range(array.ndim))[::-1]), guess_axes(array.shape))


def keeps(picture: Picture, name: str) -> set[str]:
    """Return the names of the metadata that the format holds, which is none."""
    return set()


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    """Write the pixels in C order, a block at a time."""
    header = {"descr": np.lib.format.dtype_to_descr(picture.dtype), "fortran_order": False, "shape": picture.shape}
    np.lib.format.write_array_header_1_0(file, header)
    write_in_order(file, file.tell(), picture)
