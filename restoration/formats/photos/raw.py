"""Camera raw files, developed by LibRaw to linear light: 16 bits, sRGB's colours, the camera's white balance."""

from pathlib import Path

import rawpy

from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_size


def read(path: Path, series: int) -> Picture:
    with rawpy.RawPy() as raw:
        raw.open_file(str(path))
        check_size((raw.sizes.raw_height, raw.sizes.raw_width, 4), MOST_SAMPLES_AT_ONCE)
        pixels = raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True)
    return Picture(pixels, "YXS", origin=Origin.CAMERA, gamma=1.0, extras={"camera tags": True})
