"""Reading Nikon's ND2, the legacy kind included, through the nd2 package. Each stage position is a series."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import require
from restoration.formats.instruments.units import airy_units, mode_of, seconds
from restoration.formats.picture import (
    MOST_SAMPLES,
    MOST_SAMPLES_AT_ONCE,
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

_FRAME_AXES = ("C", "Y", "X", "S")


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with path.open("rb") as handle, require("nd2", "formats").ND2File(handle) as file:
        yield file


@dataclass(frozen=True)
class _Position(LazyPixels):
    """The pixels of one stage position, which are read a frame at a time."""

    path: Path
    frames: np.ndarray  # The number of each frame in the file, along the leading axes.
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, window: Window) -> np.ndarray:
        leading = self.frames.ndim
        with _opened(self.path) as file:
            return from_frames(
                window, leading, self.dtype, lambda at: file.read_frame(self.frames[*at]).reshape(self.shape[leading:])
            )


def read(path: Path, series: int) -> Picture:
    """Return the image of one stage position."""
    with _opened(path) as file:
        sizes = dict(file.sizes)
        loops = {axis: size for axis, size in sizes.items() if axis not in _FRAME_AXES}
        count = sizes.pop("P", 1)
        check_series(series, count)
        check_size(tuple(sizes.values()), MOST_SAMPLES)
        check_size(tuple(size for axis, size in sizes.items() if axis in _FRAME_AXES), MOST_SAMPLES_AT_ONCE)
        check_size(tuple(loops.values()), path.stat().st_size)  # Each frame takes some bytes.
        frames = np.arange(np.prod([1, *loops.values()])).reshape(tuple(loops.values()))
        frames = np.asarray(frames.take(series, list(loops).index("P"))) if "P" in loops else frames
        described = file.metadata.channels or []
        return squeezed(
            _Position(path.resolve(), frames, tuple(sizes.values()), file.dtype),
            ["L" if axis == "U" else axis for axis in sizes],
            series_count=count,
            voxel=_voxel(described[0].volume, file.experiment) if described else {},
            interval=seconds(next(filter(None, map(_period, file.experiment)), None), "ms"),
            channels=[_channel(one) for one in described],
            microscope=_microscope(described[0].microscope) if described else Microscope(),
            extras={SETTINGS: True},
        )


def _period(loop: Any) -> float | None:
    """Return a time loop's period in ms: the planned one, or the measured mean if frames were taken without delay."""
    phase = getattr(loop.parameters, "periods", [loop.parameters])[0]
    return getattr(phase, "periodMs", None) or getattr(getattr(phase, "periodDiff", None), "avg", None)


def _voxel(volume: Any, loops: list[Any]) -> dict[str, float]:
    """Return the calibrated steps in µm. A legacy file gives the Z step only in its Z loop."""
    depth = next((abs(loop.parameters.stepUm) for loop in loops if hasattr(loop.parameters, "stepUm")), 0)
    steps = zip("XYZ", volume.axesCalibration, volume.axesCalibrated, strict=True)
    return {"Z": depth} | {axis: step for axis, step, is_calibrated in steps if is_calibrated}


def _channel(described: Any) -> Channel:
    channel, microscope = described.channel, described.microscope
    mode, emission = mode_of(microscope.modalityFlags) or "widefield", positive(channel.emissionLambdaNm)
    objective = positive(microscope.objectiveNumericalAperture), positive(microscope.objectiveMagnification)
    return Channel(
        channel.name,
        ramp(channel.color[:3]),
        nanometres=emission,
        mode=mode,
        excitation=positive(channel.excitationLambdaNm),
        pinhole=airy_units(positive(microscope.pinholeDiameterUm), emission, *objective, maker="Nikon"),
    )


def _microscope(microscope: Any) -> Microscope:
    return Microscope(
        aperture=positive(microscope.objectiveNumericalAperture), index=positive(microscope.immersionRefractiveIndex)
    )
