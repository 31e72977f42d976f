"""NumPy's .npy: a bare array. Nothing is unpickled."""

from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from restoration.formats.axes import write_in_order
from restoration.formats.picture import MOST_SAMPLES, Picture, check_size, guess_axes


class _Pixels:
    """Mapped anew for each slice, so that pages read earlier do not stay in memory."""

    def __init__(self, path: Path) -> None:
        self._path = path.resolve()
        mapped = self._map()
        self.shape, self.dtype = mapped.shape, mapped.dtype

    def _map(self) -> np.ndarray:
        return np.load(self._path, mmap_mode="r", allow_pickle=False)

    def __getitem__(self, key: Any) -> np.ndarray:
        return np.array(self._map()[key])


def read(path: Path, series: int) -> Picture:
    pixels = _Pixels(path)
    check_size(pixels.shape, MOST_SAMPLES)
    return Picture(pixels, guess_axes(pixels.shape))


def keeps(picture: Picture, name: str) -> set[str]:
    return set()


def write(file: BinaryIO, picture: Picture, name: str) -> None:
    header = {"descr": np.lib.format.dtype_to_descr(picture.dtype), "fortran_order": False, "shape": picture.shape}
    np.lib.format.write_array_header_1_0(file, header)
    write_in_order(file, file.tell(), picture)
