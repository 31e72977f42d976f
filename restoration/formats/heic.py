"""HEIC and HEIF, as phones save them. pi-heif only decodes, which keeps x265 and its licence out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pi_heif
from PIL import Image

from restoration.formats.photos import photo
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Picture, check_series, check_size


def read(path: Path, series: int) -> Picture:
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    check_series(series, len(file))
    image, exif = file[series], Image.Exif()
    check_size((*image.size, 4), MOST_SAMPLES_AT_ONCE)
    exif.load(image.info.get("exif") or b"")
    # The decoder has turned the pixels already.
    return replace(photo(np.array(image), image.info, exif), is_measurement=False, series_count=len(file))
