"""Reading Zarr arrays, and the full-resolution level of OME-Zarr images. Both need the `large` extra."""

import json
from pathlib import Path
from typing import Any

from restoration.errors import InputError, require
from restoration.formats import records
from restoration.formats.instruments.units import micrometres, seconds
from restoration.formats.photos.previews import holds_picture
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
from restoration.formats.pixels.no_data import NoData
from restoration.formats.tiff import ome
from restoration.formats.zarr import multiscales
from restoration.formats.zarr.multiscales import Json

# Names in `Picture.extras`: the user's own attributes, those that OME-Zarr defines, and the origin in voxels.
ATTRIBUTES, OME_ATTRIBUTES, ORIGIN = "Zarr attributes", "OME-Zarr attributes", "stage position"
NO_DATA_KEYS = ("_FillValue", "missing_value", "nodata")  # As the CF conventions and GDAL name the attribute.
_IMAGE_KEYS = ("multiscales", "omero")
_AXIS_OF_TYPE = {"time": "T", "channel": "C"}


def read(path: Path, series: int) -> Picture:
    """Return a bare array, or one of the images under an OME-Zarr group. The pixels stay in the store."""
    zarr = require("zarr")
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Array):
        picture = _bare_array(node)
    else:
        if not (images := _images(node)):
            raise InputError("it is a Zarr group but not an OME-Zarr image; give the path of one array inside it")
        check_series(series, len(images))
        picture = _ome_image(images[series])
        picture.series_count = len(images)
        if (xml := path / "OME" / "METADATA.ome.xml").is_file():
            _add_optics(picture, ome.Document(xml.read_text("utf-8"), series))
    if record := picture.extras.get(ATTRIBUTES, {}).pop(records.ZARR_ATTRIBUTE, None):
        picture.found_record = json.dumps(record).encode()
    _drop_embedded_pictures(picture)
    check_size(picture.shape, MOST_SAMPLES)
    check_size(picture.pixels.chunks, MOST_SAMPLES_AT_ONCE)
    return picture


def _drop_embedded_pictures(picture: Picture) -> None:
    """Remove each of the user's attributes that holds an encoded picture, which may show the unedited pixels."""
    attributes = picture.extras.get(ATTRIBUTES, {})
    for key in [key for key, value in attributes.items() if holds_picture(json.dumps(value).encode())]:
        del attributes[key]
        picture.extras["embedded preview"] = True


def _bare_array(array: Any) -> Picture:
    attributes = dict(array.attrs)
    names = getattr(array.metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS", ())
    letters = [str(name).upper() for name in names]
    markers = [attributes[key] for key in NO_DATA_KEYS if isinstance(attributes.get(key), int | float)]
    return Picture(
        array,
        named(letters) if {"Y", "X"} <= set(letters) else guess_axes(array.shape),
        no_data=NoData.of(markers[0]) if markers else None,
        extras={ATTRIBUTES: attributes},
    )


def _ome_attributes(group: Any) -> Json:
    """Return the attributes that OME-Zarr defines. From version 0.5 on, they stand under the key "ome"."""
    return dict(group.attrs.get("ome", group.attrs))


def _images(group: Any) -> list[Any]:
    """Return the group if it is an image, or else the series of a bioformats2raw root or the fields of a plate."""
    attributes = _ome_attributes(group)
    if attributes.get("multiscales"):
        return [group]
    listed = attributes.get("plate", {}).get("wells") or attributes.get("well", {}).get("images")
    names = [one["path"] for one in listed] if listed else sorted(filter(str.isdecimal, group.group_keys()), key=int)
    return [image for name in names for image in _images(group[name])]


def _ome_image(group: Any) -> Picture:
    """Return the finest level of an OME-Zarr image, with its calibration and its channels."""
    attributes = _ome_attributes(group)
    scales = attributes["multiscales"][0]
    pixels, described = group[scales["datasets"][0]["path"]], multiscales.axes_of(scales)
    axes = named([_AXIS_OF_TYPE.get(axis.get("type", ""), axis["name"].upper()) for axis in described])
    if len(axes) != pixels.ndim or not {"Y", "X"} <= set(axes):
        return Picture(pixels, guess_axes(pixels.shape), extras={OME_ATTRIBUTES: True})
    units = {letter: axis.get("unit") for letter, axis in zip(axes, described, strict=True)}
    steps, origin = (dict(zip(axes, values, strict=True)) for values in multiscales.placement(scales, len(axes)))
    lengths = {axis: micrometres(steps[axis], units[axis]) or 0 for axis in "ZYX" if axis in axes}
    is_verbatim = multiscales.has_coordinate_systems(scales)  # Its attributes are written back as they are.
    return Picture(
        pixels,
        axes,
        origin=Origin.INSTRUMENT,
        dialect=f"ngff-{attributes.get('version', '0.5')}" if "ome" in group.attrs else "ngff-0.4",
        voxel=lengths if any(lengths.values()) else {axis: steps[axis] for axis in lengths},
        is_calibrated=any(lengths.values()),
        interval=seconds(steps.get("T"), units.get("T")),
        channels=[_channel(channel) for channel in attributes.get("omero", {}).get("channels", ())],
        extras={
            ATTRIBUTES: {key: value for key, value in group.attrs.items() if key not in ("ome", *_IMAGE_KEYS)},
            OME_ATTRIBUTES: {key: attributes[key] for key in attributes if "ome" in group.attrs or key in _IMAGE_KEYS},
            LEVELS: len(scales["datasets"]) > 1 or len(attributes["multiscales"]) > 1,
            **{name: (group.store.root / group.path / name).is_dir() for name in ("labels", "tables")},
            "transformations that are stored as arrays": is_verbatim
            and multiscales.refers_to_arrays(scales.get("coordinateTransformations")),
            "time step, which has no unit": not is_verbatim and steps.get("T", 1) != 1 and not seconds(1, units["T"]),
            ORIGIN: {axis: float(at / steps[axis]) for axis, at in origin.items() if at},
        },
    )


def _channel(channel: Json) -> Channel:
    """Return the channel that an entry of the "omero" attribute describes."""
    window, colour = channel.get("window", {}), channel.get("color", "").lstrip("#")
    shown = (window["start"], window["end"]) if {"start", "end"} <= set(window) else None
    return Channel(channel.get("label") or None, ramp(list(bytes.fromhex(colour[:6]))) if colour else None, shown)


def _add_optics(picture: Picture, document: ome.Document) -> None:
    """Fill in the optics from the OME-XML that bioformats2raw stores beside the images."""
    described = Picture(picture.pixels, picture.axes)
    ome.describe(described, document)
    picture.microscope, picture.channels = described.microscope, picture.channels or described.channels
    picture.extras |= described.extras
    for channel, other in zip(picture.channels, described.channels, strict=False):
        channel.nanometres, channel.excitation = other.nanometres, other.excitation
        channel.mode, channel.pinhole = other.mode, other.pinhole
