"""Nikon's ND2, through nd2. Each stage position is a series."""

from pathlib import Path
from typing import Any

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
from restoration.formats.units import is_confocal, seconds


def read(path: Path, series: int) -> Picture:
    with path.open("rb") as handle, require("nd2", "formats").ND2File(handle) as file:
        sizes = dict(file.sizes)
        count = sizes.pop("P", 1)
        check_series(series, count)
        check_size(tuple(sizes.values()), MOST_SAMPLES_AT_ONCE)
        pixels = np.array(file.asarray(series if count > 1 else None)).reshape(*sizes.values())
        described = file.metadata.channels or []
        periods = [getattr(loop.parameters, "periodMs", None) for loop in file.experiment]
        return squeezed(
            pixels,
            "".join(sizes),
            series_count=count,
            voxel=_voxel(described[0].volume) if described else {},
            interval=seconds(next(filter(None, periods), None), "ms"),
            channels=[_channel(one.channel) for one in described],
            microscope=_microscope(described[0].microscope) if described else Microscope(),
        )


def _voxel(volume: Any) -> dict[str, float]:
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {axis: step for axis, step, is_calibrated in steps if is_calibrated}


def _channel(channel: Any) -> Channel:
    return Channel(channel.name, ramp(channel.color[:3]), nanometres=positive(channel.emissionLambdaNm))


def _microscope(microscope: Any) -> Microscope:
    return Microscope(
        aperture=positive(microscope.objectiveNumericalAperture),
        index=positive(microscope.immersionRefractiveIndex),
        is_confocal=bool(is_confocal(microscope.modalityFlags)),
    )
