"""Zarr arrays, and the full-resolution level of OME-Zarr images. These need the `large` extra."""

from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.instruments.units import micrometres, seconds
from restoration.formats.picture import (
    LEVELS,
    MOST_SAMPLES,
    MOST_SAMPLES_AT_ONCE,
    Channel,
    Origin,
    Picture,
    check_series,
    check_size,
    guess_axes,
    ramp,
)
from restoration.formats.pixels.axes import named
from restoration.formats.tiff import ome

ATTRIBUTES, ORIGIN = "Zarr attributes", "stage position"
_AXIS_OF_TYPE = {"time": "T", "channel": "C"}


def _attributes(group: Any) -> dict[str, Any]:
    return dict(group.attrs.get("ome", group.attrs))


def _images(group: Any) -> list[Any]:
    """The group itself; or the series under a root from bioformats2raw, or the fields of a plate or a well."""
    attributes = _attributes(group)
    if attributes.get("multiscales"):
        return [group]
    listed = attributes.get("plate", {}).get("wells") or attributes.get("well", {}).get("images")
    names = [one["path"] for one in listed] if listed else sorted(filter(str.isdecimal, group.group_keys()), key=int)
    return [image for name in names for image in _images(group[name])]


def read(path: Path, series: int) -> Picture:
    zarr = require("zarr")
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Array):
        names = [str(name).upper() for name in getattr(node.metadata, "dimension_names", None) or ()]
        axes = named(names) if {"Y", "X"} <= set(names) else guess_axes(node.shape)
        picture = Picture(node, axes, extras={ATTRIBUTES: dict(node.attrs)})
    else:
        if not (images := _images(node)):
            raise InputError("it is a Zarr group but not an OME-Zarr image; give the path of one array inside it")
        check_series(series, len(images))
        picture = _ome_image(images[series])
        picture.series_count = len(images)
        if (xml := path / "OME" / "METADATA.ome.xml").is_file():
            _add_optics(picture, xml.read_text("utf-8"), series)
    check_size(picture.shape, MOST_SAMPLES)
    check_size(picture.pixels.chunks, MOST_SAMPLES_AT_ONCE)
    return picture


def _transform(holder: dict[str, Any], kind: str, neutral: float) -> Any:
    return np.array(next((step[kind] for step in holder.get("coordinateTransformations", ()) if kind in step), neutral))


def _ome_image(group: Any) -> Picture:
    attributes = _attributes(group)
    scales = attributes["multiscales"][0]
    level = scales["datasets"][0]
    pixels = group[level["path"]]
    described = [axis if isinstance(axis, dict) else {"name": axis} for axis in scales.get("axes", "tczyx")]
    axes = named([_AXIS_OF_TYPE.get(axis.get("type", ""), axis["name"].upper()) for axis in described])
    if len(axes) != pixels.ndim or not {"Y", "X"} <= set(axes):
        return Picture(pixels, guess_axes(pixels.shape))
    units = {letter: axis.get("unit") for letter, axis in zip(axes, described, strict=True)}
    # The scale of all levels together comes on top of each level's own.
    shared = _transform(scales, "scale", 1.0) * np.ones(len(axes))
    steps = dict(zip(axes, _transform(level, "scale", 1.0) * shared, strict=True))
    origin = _transform(level, "translation", 0.0) * shared + _transform(scales, "translation", 0.0)
    lengths = {axis: micrometres(steps[axis], units[axis]) or 0 for axis in "ZYX" if axis in axes}
    others = {key: value for key, value in group.attrs.items() if key not in ("ome", "multiscales", "omero")}
    return Picture(
        pixels,
        axes,
        origin=Origin.INSTRUMENT,
        dialect="ngff-0.5" if "ome" in group.attrs else "ngff-0.4",
        voxel=lengths if any(lengths.values()) else {axis: steps[axis] for axis in lengths},
        is_calibrated=any(lengths.values()),
        interval=seconds(steps.get("T"), units.get("T")),
        channels=[_channel(channel) for channel in attributes.get("omero", {}).get("channels", ())],
        extras={
            ATTRIBUTES: others,
            LEVELS: len(scales["datasets"]) > 1 or len(attributes["multiscales"]) > 1,
            **{name: (group.store.root / group.path / name).is_dir() for name in ("labels", "tables")},
            "time step, which has no unit": steps.get("T", 1) != 1 and not seconds(1, units.get("T")),
            ORIGIN: {axis: float(at / steps[axis]) for axis, at in zip(axes, origin, strict=True) if at},  # In voxels.
        },
    )


def _channel(channel: dict[str, Any]) -> Channel:
    window, colour = channel.get("window", {}), channel.get("color", "").lstrip("#")
    shown = (window["start"], window["end"]) if {"start", "end"} <= set(window) else None
    return Channel(channel.get("label") or None, ramp(list(bytes.fromhex(colour[:6]))) if colour else None, shown)


def _add_optics(picture: Picture, xml: str, series: int) -> None:
    described = Picture(picture.pixels, picture.axes)
    ome.describe(described, xml, series)
    picture.microscope, picture.channels = described.microscope, picture.channels or described.channels
    for channel, other in zip(picture.channels, described.channels, strict=False):
        channel.nanometres, channel.mode, channel.excitation = other.nanometres, other.mode, other.excitation
