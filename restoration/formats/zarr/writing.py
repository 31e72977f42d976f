"""Writing Zarr: an OME-Zarr image if the name or the input asks for one, and otherwise a bare array."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats import records
from restoration.formats.picture import Channel, Picture
from restoration.formats.pixels.axes import arranged, with_unknown_as
from restoration.formats.zarr import multiscales
from restoration.formats.zarr.multiscales import Json
from restoration.formats.zarr.reading import ATTRIBUTES, NO_DATA_KEYS, OME_ATTRIBUTES, ORIGIN

_KEPT = {"axis names", "alpha", ATTRIBUTES}
_KEPT_BY_OME = {"voxel size", "frame interval", "channel names", "channel colours", "display ranges", ORIGIN}
_AXIS_TYPES = {"T": "time", "C": "channel"}
_LEVEL = "0"  # The path, within an OME-Zarr image, of its only array.


def _is_from_ome_zarr(picture: Picture) -> bool:
    return (picture.dialect or "").startswith("ngff")


def _is_ome(picture: Picture, name: str) -> bool:
    return name.lower().endswith(".ome.zarr") or _is_from_ome_zarr(picture)


def keeps(picture: Picture, name: str) -> set[str]:
    """Return the names of the metadata that a store of this name holds."""
    kept = _KEPT | ({OME_ATTRIBUTES} if _is_from_ome_zarr(picture) else set())
    if set(NO_DATA_KEYS) & set(picture.extras.get(ATTRIBUTES, {})):
        kept.add("no-data value")
    return kept | _KEPT_BY_OME if _is_ome(picture, name) else kept


def as_stored(picture: Picture, name: str) -> Picture:
    """Return the picture with its axes as they are stored. OME-Zarr has a fixed order, and colours as channels."""
    keeps_own_axes = any(map(multiscales.has_coordinate_systems, _own_attributes(picture).get("multiscales", [])[:1]))
    if keeps_own_axes or not _is_ome(picture, name):
        return picture
    axes = with_unknown_as(picture.axes.replace("S", "C"), picture.unknown_names)
    if len(set(axes)) < len(axes) or set(axes) - set("TCZYX") or "Y" not in axes:
        raise InputError(f"OME-Zarr cannot hold the axes {picture.axes}; use .tif")
    return arranged(replace(picture, axes=axes), *"TCZYX")


def _axis(letter: str, picture: Picture) -> dict[str, str]:
    axis = {"name": letter.lower(), "type": _AXIS_TYPES.get(letter, "space")}
    if letter in picture.voxel and picture.is_calibrated:
        axis["unit"] = "micrometer"
    return axis | ({"unit": "second"} if letter == "T" and picture.interval else {})


def _channel(channel: Channel, own: Json, dtype: np.dtype[Any]) -> Json:
    """Return an entry of the "omero" attribute: the input's `own`, with the channel's current display range."""
    low, high = channel.shown or (0, 1 if dtype.kind == "f" else int(np.iinfo(dtype).max))
    window = {"min": min(low, 0), "max": high} | own.get("window", {}) | {"start": low, "end": high}
    window |= {"min": min(window["min"], low), "max": max(window["max"], high)}
    new = {"color": bytes(channel.colour or (255, 255, 255)).hex().upper(), "active": True}
    return new | ({"label": channel.name} if channel.name else {}) | own | {"window": window}


def _multiscale(picture: Picture, own: Json) -> Json:
    """Return the entry of "multiscales": the input's `own`, reduced to one level."""
    if multiscales.has_coordinate_systems(own):
        return multiscales.finest_level_only(own, _LEVEL)
    steps = [{**picture.voxel, "T": picture.interval}.get(axis) or 1.0 for axis in picture.axes]
    transforms: list[Json] = [{"type": "scale", "scale": steps}]
    if origin := picture.extras.get(ORIGIN):
        shifts = [origin.get(axis, 0.0) * step for axis, step in zip(picture.axes, steps, strict=True)]
        transforms.append({"type": "translation", "translation": shifts})
    # The level's own transformations now include those that all levels shared.
    return {key: value for key, value in own.items() if key != "coordinateTransformations"} | {
        "axes": [_axis(letter, picture) for letter in picture.axes],
        "datasets": [{"path": _LEVEL, "coordinateTransformations": transforms}],
    }


def _image_attributes(picture: Picture) -> Json:
    """Return the group's OME-Zarr attributes: the input's own where it has any, in the input's version."""
    own = _own_attributes(picture)
    scales = _multiscale(picture, own.get("multiscales", [{}])[0])
    is_old = picture.dialect == "ngff-0.4"
    image = own | {"multiscales": [scales | ({"version": "0.4"} if is_old else {})]}
    if any(channel.name or channel.colour or channel.shown for channel in picture.channels):
        shown = own.get("omero", {})
        pairs = zip(picture.channels, shown.get("channels") or [{}] * len(picture.channels), strict=False)
        image["omero"] = shown | {"channels": [_channel(*pair, picture.dtype) for pair in pairs]}
    return image if is_old else {"ome": {"version": "0.5", **image}}


def _own_attributes(picture: Picture) -> Json:
    return picture.extras.get(OME_ATTRIBUTES, {}) if _is_from_ome_zarr(picture) else {}


def _user_attributes(picture: Picture) -> Json:
    """Return the input's other attributes, with a no-data value that suits the output's type."""
    attributes = picture.extras.get(ATTRIBUTES, {})
    return attributes | {key: picture.no_data.low for key in NO_DATA_KEYS if key in attributes and picture.no_data}


def create(path: Path | dict[str, Any], picture: Picture, name: str | None, chunks: Any = "auto") -> Any:
    """Create and return an empty array for a picture that `as_stored` has returned. Without a `name`, it is bare."""
    zarr, attributes = require("zarr"), _user_attributes(picture)
    options: dict[str, Any] = {"shape": picture.shape, "dtype": picture.dtype, "chunks": chunks}
    is_old = name is not None and picture.dialect == "ngff-0.4"
    if is_old:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    elif "Q" not in picture.axes:
        options["dimension_names"] = list(picture.axes.lower())
    if name is None or not _is_ome(picture, name):
        return zarr.create_array(path, overwrite=True, attributes=attributes, **options)
    attributes = attributes | _image_attributes(picture)
    group = zarr.create_group(path, zarr_format=2 if is_old else 3, attributes=attributes, overwrite=True)
    return group.create_array(_LEVEL, **options)


def stored_array(path: Path, mode: str) -> Any:
    """Open and return the array that `create` made at this path."""
    zarr = require("zarr")
    node = zarr.open(path, mode=mode)
    return node if isinstance(node, zarr.Array) else node[_LEVEL]


def describe_result(path: Path | dict[str, Any], picture: Picture, name: str) -> None:
    """Store the metadata that is known only once the pixels are: the run's record, and the display ranges."""
    attributes = _image_attributes(picture) if _is_ome(picture, name) else {}
    attributes |= {records.ZARR_ATTRIBUTE: json.loads(picture.record)} if picture.record else {}
    require("zarr").open(path, mode="r+").update_attributes(attributes)


def write(path: Path | dict[str, Any], picture: Picture, name: str) -> None:
    """Write the picture a chunk at a time."""
    picture = as_stored(picture, name)
    array = create(path, picture, name)
    for place in np.ndindex(*array.cdata_shape):
        block = tuple(slice(index * size, (index + 1) * size) for index, size in zip(place, array.chunks, strict=True))
        array[block] = picture.pixels[block]
    describe_result(path, picture, name)
