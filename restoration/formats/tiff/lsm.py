"""Reading the header that Zeiss's LSM format adds to a TIFF."""

import re
from typing import Any

import numpy as np

from restoration.formats.instruments.units import immersion_index, micrometres, usual_step
from restoration.formats.picture import SETTINGS, Channel, Microscope, Origin, Picture, positive, ramp


def describe(picture: Picture, header: dict[str, Any]) -> None:
    """Fill in the picture's calibration, channels and optics from the header as tifffile parses it."""
    picture.origin, picture.interval = Origin.INSTRUMENT, positive(header.get("TimeIntervall"))
    picture.interval = picture.interval or usual_step(header.get("TimeStamps", ()))
    picture.extras[SETTINGS] = True
    picture.voxel = {axis: micrometres(header.get(f"VoxelSize{axis}"), "m") or 0 for axis in "ZYX"}
    shown = header.get("ChannelColors") or {}
    picture.channels = [Channel() for _ in range(picture.size("C"))]
    for channel, name, colour in zip(
        picture.channels, shown.get("ColorNames", ()), shown.get("Colors", ()), strict=False
    ):
        channel.name, channel.lut = name, ramp(colour[:3])
    for channel, band in zip(picture.channels, header.get("ChannelWavelength", ()), strict=False):
        channel.nanometres = positive(round(1e9 * float(np.mean(band)), 1))
    objective = (header.get("ScanInformation") or {}).get("Objective", "")
    if aperture := re.search(r"x\s*/\s*(\d\.\d+)", objective):
        picture.microscope = Microscope(float(aperture[1]), immersion_index(objective), "confocal")
