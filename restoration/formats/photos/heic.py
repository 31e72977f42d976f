"""Read HEIC and HEIF, as phones save them. pi-heif only decodes, which keeps the x265 encoder and its licence out."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pi_heif

from restoration.formats.colour.tags import with_colour_tags
from restoration.formats.photos.heif_boxes import Description
from restoration.formats.photos.metadata.bundle import Metadata
from restoration.formats.photos.pillow_images import photo, with_metadata
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Origin, Picture, check_series, check_size


def read(path: Path, series: int) -> Picture:
    """Return the image with index `series`, at its full bit depth."""
    described = Description(path.read_bytes())
    described.check_size()
    file = pi_heif.open_heif(path, convert_hdr_to_8bit=False)
    check_series(series, len(file))
    image = file[series]
    check_size((*image.size, 4), MOST_SAMPLES_AT_ONCE)
    picture = photo(np.array(image), image.info)
    picture = with_metadata(picture, Metadata.from_info(image.info), described.companions, is_upright=True)
    nclx = image.info.get("nclx_profile")
    tags = (nclx["color_primaries"], nclx["transfer_characteristics"]) if nclx else described.colour_tags
    return replace(with_colour_tags(picture, tags), origin=Origin.CAMERA, series_count=len(file))
