"""Reading Leica's LIF, through liffile. Each image in the file is a series."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import ImageColor

from restoration.errors import InputError, require
from restoration.formats.instruments.units import immersion_index, micrometres, mode_of
from restoration.formats.picture import (
    MOST_SAMPLES,
    SETTINGS,
    Channel,
    Microscope,
    Picture,
    check_series,
    check_size,
    positive,
    ramp,
)
from restoration.formats.pixels.axes import squeezed
from restoration.formats.pixels.lazy import LazyPixels, Window, from_frames
from restoration.formats.safety.completeness import check_reaches

_PLAIN_COLOURS = {"green": "lime", "gray": "white"}  # In CSS, these names of Leica's mean darker colours.
# The letters for liffile's emission and excitation wavelengths, a mosaic's tiles, and the slices of a line scan.
_AXES = {"λ": "E", "Λ": "E", "M": "R", "N": "L", "Q": "L"}


@dataclass(frozen=True)
class _Image(LazyPixels):
    """The pixels of one image, which are read when they are sliced."""

    path: Path
    series: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, window: Window) -> np.ndarray:
        with require("liffile", "formats").LifFile(self.path) as file:
            image = file.images[self.series]
            if "S" not in image.dims:
                return np.array(image.asarray(out="memmap")[window])
            names = image.frames.dims  # liffile reorders colours in place, which it cannot do in a memory map.
            return from_frames(
                window, len(names), self.dtype, lambda place: image.frame(**dict(zip(names, place, strict=True)))
            )


def read(path: Path, series: int) -> Picture:
    """Return one of the file's images."""
    with require("liffile", "formats").LifFile(path) as file:
        check_series(series, count := len(file.images))
        image = file.images[series]
        check_size(image.shape, MOST_SAMPLES)
        check_reaches(path, max(block.offset + block.size for block in file.memory_blocks.values()))
        if image.memory_block.size < image.nbytes:
            raise InputError("it is truncated: the image has fewer bytes than it declares")
        pixels, header = _Image(path.resolve(), series, image.shape, image.dtype), image.xml_element
        axes = "".join(_AXES.get(dim[0], dim[0]) for dim in image.dims)
        steps = {axis: abs(at[1] - at[0]) for axis, at in image.coords.items() if axis in tuple("TZYX") and len(at) > 1}
    microscope = _microscope(header)
    if "Y" not in axes and "Z" in axes:  # The rows of an XZ scan are depths, so a PSF from optics would not fit.
        axes, steps["Y"], microscope = axes.replace("Z", "Y"), steps.pop("Z", 0), Microscope()
    return squeezed(
        pixels,
        axes,
        series_count=count,
        interval=steps.pop("T", None),
        voxel={axis: micrometres(step, "m") for axis, step in steps.items()},
        channels=_channels(header),
        microscope=microscope,
        extras={SETTINGS: header.find(".//Attachment") is not None},
    )


def _microscope(header: Any) -> Microscope:
    settings = header.find(".//*[@NumericalAperture]")
    if settings is None:
        return Microscope()
    index = positive(settings.get("RefractionIndex")) or immersion_index(settings.get("Immersion"))
    return Microscope(positive(settings.get("NumericalAperture")), index, mode_of(settings.tag) or "widefield")


def _channels(header: Any) -> list[Channel]:
    colours = [one.get("LUTName", "").lower() for one in header.iter("ChannelDescription")]
    channels = [
        Channel(lut=ramp(ImageColor.getrgb(_PLAIN_COLOURS.get(name, name))) if name in ImageColor.colormap else None)
        for name in colours
    ]
    pinhole = next((positive(one.get("PinholeAiry")) for one in header.iterfind(".//*[@PinholeAiry]")), None)
    detectors = header.findall(".//ATLConfocalSettingDefinition/DetectorList/Detector[@IsActive='1']")
    for channel in channels:
        channel.pinhole = pinhole
    if len(detectors) == len(channels):
        for channel, detector in zip(channels, detectors, strict=True):
            channel.mode = "bright-field" if "trans" in detector.get("Name", "").lower() else None
    if len(wavelengths := _wavelengths(header)) == len(channels):
        for channel, nanometres in zip(channels, wavelengths, strict=True):
            channel.nanometres = nanometres
    return channels


def _wavelengths(header: Any) -> list[float | None]:
    """Return each channel's emission wavelength in nm. In a confocal, it is the middle of the detector's band."""
    main = header.find(".//ATLConfocalSettingDefinition")
    if main is None:
        return [positive(one.get("EmissionWavelength")) for one in header.iter("WideFieldChannelInfo")]
    found: list[float | None] = []
    for scan in header.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [main]:
        bands = {band.get("Channel"): band for band in (*main.iter("MultiBand"), *scan.iter("MultiBand"))}
        for detector in scan.iterfind(".//Detector[@IsActive='1']"):
            band = bands.get(detector.get("Channel"))
            found.append(None if band is None else (float(band.get("LeftWorld")) + float(band.get("RightWorld"))) / 2)
    return found
