"""MRC volumes and stacks, through mrcfile."""

from pathlib import Path

import numpy as np

from restoration.errors import require
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture, check_size
from restoration.formats.units import micrometres


def read(path: Path, series: int) -> Picture:
    with require("mrcfile", "formats").mmap(path, "r") as file:
        check_size(file.data.shape, MOST_SAMPLES_AT_ONCE)
        pixels, step = np.array(file.data), file.voxel_size
        axes = "TYX" if file.is_image_stack() else "TZYX"[-pixels.ndim :]
    voxel = {axis: micrometres(f"{step[axis.lower()]:.7g}", "Å") or 0 for axis in "ZYX"}
    return Picture(pixels, axes, is_measurement=True, voxel=voxel)
