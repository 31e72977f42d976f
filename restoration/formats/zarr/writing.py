"""Writing Zarr: an OME-Zarr image if the name or the input asks for one, and else a bare array."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.picture import Channel, Picture
from restoration.formats.pixels.axes import arranged, with_unknown_as
from restoration.formats.zarr.reading import ATTRIBUTES, ORIGIN

_KEPT = {"axis names", "alpha", ATTRIBUTES}
_KEPT_BY_OME = {"voxel size", "frame interval", "channel names", "channel colours", "display ranges", ORIGIN}
_AXIS_TYPES = {"T": "time", "C": "channel"}


def _is_ome(picture: Picture, name: str) -> bool:
    return name.lower().endswith(".ome.zarr") or (picture.dialect or "").startswith("ngff")


def keeps(picture: Picture, name: str) -> set[str]:
    return _KEPT | _KEPT_BY_OME if _is_ome(picture, name) else _KEPT


def as_stored(picture: Picture, name: str) -> Picture:
    """OME-Zarr has one order of axes, and knows colours only as channels."""
    if not _is_ome(picture, name):
        return picture
    axes = with_unknown_as(picture.axes.replace("S", "C"), "ZTC")
    if len(set(axes)) < len(axes) or set(axes) - set("TCZYX") or "Y" not in axes:
        raise InputError(f"OME-Zarr cannot hold the axes {picture.axes}; use .tif")
    return arranged(replace(picture, axes=axes), *"TCZYX")


def _axis(letter: str, picture: Picture) -> dict[str, str]:
    axis = {"name": letter.lower(), "type": _AXIS_TYPES.get(letter, "space")}
    if letter in picture.voxel and picture.is_calibrated:
        axis["unit"] = "micrometer"
    return axis | ({"unit": "second"} if letter == "T" and picture.interval else {})


def _channel(channel: Channel, dtype: np.dtype[Any]) -> dict[str, Any]:
    low, high = channel.shown or (0, 1 if dtype.kind == "f" else int(np.iinfo(dtype).max))
    colour = bytes(channel.colour or (255, 255, 255)).hex().upper()
    window = {"min": min(low, 0), "max": high, "start": low, "end": high}
    return {"color": colour, "window": window, "active": True} | ({"label": channel.name} if channel.name else {})


def _image_attributes(picture: Picture, version: str) -> dict[str, Any]:
    steps = [{**picture.voxel, "T": picture.interval}.get(axis) or 1.0 for axis in picture.axes]
    transforms: list[dict[str, Any]] = [{"type": "scale", "scale": steps}]
    if origin := picture.extras.get(ORIGIN):
        shifts = [origin.get(axis, 0.0) * step for axis, step in zip(picture.axes, steps, strict=True)]
        transforms.append({"type": "translation", "translation": shifts})
    scales: dict[str, Any] = {
        "axes": [_axis(letter, picture) for letter in picture.axes],
        "datasets": [{"path": "0", "coordinateTransformations": transforms}],
    }
    image: dict[str, Any] = {"multiscales": [scales | ({"version": version} if version == "0.4" else {})]}
    if any(channel.name or channel.colour or channel.shown for channel in picture.channels):
        image["omero"] = {"channels": [_channel(channel, picture.dtype) for channel in picture.channels]}
    return image if version == "0.4" else {"ome": {"version": version, **image}}


def create(path: Path | dict[str, Any], picture: Picture, name: str | None, chunks: Any = "auto") -> Any:
    """An empty array for a picture as `as_stored` gives it; with no `name`, a bare one."""
    zarr, attributes = require("zarr"), picture.extras.get(ATTRIBUTES, {})
    options: dict[str, Any] = {"shape": picture.shape, "dtype": picture.dtype, "chunks": chunks}
    is_old = name is not None and picture.dialect == "ngff-0.4"
    if is_old:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    elif "Q" not in picture.axes:
        options["dimension_names"] = list(picture.axes.lower())
    if name is None or not _is_ome(picture, name):
        return zarr.create_array(path, overwrite=True, attributes=attributes, **options)
    attributes = attributes | _image_attributes(picture, "0.4" if is_old else "0.5")
    group = zarr.create_group(path, zarr_format=2 if is_old else 3, attributes=attributes, overwrite=True)
    return group.create_array("0", **options)


def stored_array(path: Path, mode: str) -> Any:
    """The array that `create` made."""
    zarr = require("zarr")
    node = zarr.open(path, mode=mode)
    return node if isinstance(node, zarr.Array) else node["0"]


def write(path: Path | dict[str, Any], picture: Picture, name: str) -> None:
    picture = as_stored(picture, name)
    array = create(path, picture, name)
    for place in np.ndindex(*array.cdata_shape):
        block = tuple(slice(index * size, (index + 1) * size) for index, size in zip(place, array.chunks, strict=True))
        array[block] = picture.pixels[block]
