"""Zeiss's CZI, through czifile. Each scene is a series, and a mosaic's tiles are laid where they were taken."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from restoration.errors import require
from restoration.formats.axes import squeezed
from restoration.formats.picture import (
    MOST_SAMPLES_AT_ONCE,
    Channel,
    Microscope,
    Picture,
    check_series,
    check_size,
    positive,
    ramp,
)
from restoration.formats.units import immersion_index, is_confocal, micrometres


def _scene(entry: Any) -> int:
    return int(entry.start[entry.axes.index("S")]) if "S" in entry.axes else 0


def _assembled(entries: list[Any], dtype: Any) -> np.ndarray:
    """czifile's own array spans all scenes at once, with the empty stage between them."""
    starts = np.array([entry.start for entry in entries], np.int64)
    starts -= starts.min(0)
    stops = starts + [entry.shape for entry in entries]
    check_size(tuple(stops.max(0).tolist()), MOST_SAMPLES_AT_ONCE)
    pixels = np.zeros(stops.max(0), dtype)
    for entry, start, stop in zip(entries, starts, stops, strict=True):
        pixels[tuple(map(slice, start, stop))] = entry.data_segment().data()
    return pixels


def read(path: Path, series: int) -> Picture:
    with require("czifile", "formats").CziFile(path) as file:
        # The others are the smaller levels of a pyramid.
        entries = [entry for entry in file.filtered_subblock_directory if entry.shape == entry.stored_shape]
        scenes = sorted(set(map(_scene, entries)))
        check_series(series, len(scenes))
        pixels = _assembled([entry for entry in entries if _scene(entry) == scenes[series]], file.dtype)
        axes, header = file.axes.replace("S", "Q").replace("0", "S"), ElementTree.fromstring(file.metadata() or "<a/>")
    channels, steps = header.findall(".//Information/Image/Dimensions/Channels/Channel"), ".//Scaling/Items/Distance"
    index = positive(header.findtext(".//ObjectiveSettings/RefractiveIndex"))
    return squeezed(
        pixels,
        axes,
        has_alpha=pixels.shape[-1] == 4,
        series_count=len(scenes),
        voxel={step.get("Id", "?"): micrometres(step.findtext("Value"), "m") for step in header.findall(steps)},
        interval=positive(header.findtext(".//Dimensions/T/Positions/Interval/Increment")),
        channels=[_channel(channel, header) for channel in channels],
        microscope=Microscope(
            aperture=positive(header.findtext(".//Instrument/Objectives/Objective/LensNA")),
            index=index or immersion_index(header.findtext(".//Instrument/Objectives/Objective/Immersion")),
            is_confocal=is_confocal(channels[0].findtext("AcquisitionMode")) if channels else None,
        ),
    )


def _channel(channel: Any, header: Any) -> Channel:
    shown = [one for one in header.findall(".//DisplaySetting/Channels/Channel") if one.get("Id") == channel.get("Id")]
    colour = next(filter(None, (one.findtext("Color") for one in (*shown, channel))), None)
    lut = ramp(list(bytes.fromhex(colour[-6:]))) if colour else None
    return Channel(channel.get("Name"), lut, nanometres=positive(channel.findtext("EmissionWavelength")))
