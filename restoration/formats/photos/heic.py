"""HEIC and HEIF, as phones save them. pi-heif only decodes, which keeps x265 and its licence out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pi_heif
from PIL import Image

from restoration.formats.colour.tags import with_colour_tags
from restoration.formats.photos.common import photo
from restoration.formats.photos.heif_boxes import Description
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_series, check_size


def read(path: Path, series: int) -> Picture:
    described = Description(path.read_bytes())
    described.check_size()
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    check_series(series, len(file))
    image, exif = file[series], Image.Exif()
    check_size((*image.size, 4), MOST_SAMPLES_AT_ONCE)
    exif.load(image.info.get("exif") or b"")
    picture = photo(np.array(image), image.info, exif)  # The decoder has turned the pixels already.
    picture.extras |= described.companions
    nclx = image.info.get("nclx_profile")
    tags = (nclx["color_primaries"], nclx["transfer_characteristics"]) if nclx else described.colour_tags
    return replace(with_colour_tags(picture, tags), origin=Origin.CAMERA, series_count=len(file))
