"""Zarr arrays, and the full-resolution level of OME-Zarr images. These need the `large` extra."""

from pathlib import Path
from typing import Any

from restoration.errors import InputError, require
from restoration.formats.picture import MOST_SAMPLES, MOST_SAMPLES_AT_ONCE, Picture, check_size, guess_axes


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zarray", ".zgroup"))


def read_zarr(path: Path) -> Picture:
    zarr = require("zarr")
    node = zarr.open(path.resolve(), mode="r")
    if isinstance(node, zarr.Array):
        picture = Picture(node, guess_axes(node.shape))
        names = [str(name).upper() for name in getattr(node.metadata, "dimension_names", None) or ()]
    else:
        attributes = node.attrs.get("ome", node.attrs)
        if not attributes.get("multiscales"):
            raise InputError("it is a Zarr group but not an OME-Zarr image; give the path of one array inside it")
        scales = attributes["multiscales"][0]
        level = scales["datasets"][0]
        picture = Picture(node[level["path"]], guess_axes(node[level["path"]].shape), flavour="zarr")
        names = [(axis["name"] if isinstance(axis, dict) else axis).upper() for axis in scales.get("axes", "tczyx")]
        steps = next((step["scale"] for step in level.get("coordinateTransformations", ()) if "scale" in step), ())
        picture.voxel = {name: step for name, step in zip(names, steps, strict=False) if name in ("Z", "Y", "X")}
        image = {**attributes, "multiscales": [{**scales, "datasets": [{**level, "path": "0"}]}]}
        picture.metadata = {"ome": image} if "ome" in node.attrs else image
    if len(names) == len(picture.shape) and {"Y", "X"} <= set(names):
        picture.axes = "".join(name if name in tuple("TZCYXS") else "Q" for name in names)
    check_size(picture.shape, MOST_SAMPLES)
    check_size(picture.pixels.chunks, MOST_SAMPLES_AT_ONCE)
    return picture


def create_zarr(path: Path, like: Picture, chunks: Any = "auto") -> Any:
    """An empty array for a restored copy of `like`; inside an OME-Zarr group if `like` came from one."""
    zarr = require("zarr")
    version = 2 if like.flavour == "zarr" and "ome" not in like.metadata else 3
    options = {"shape": like.shape, "dtype": like.dtype, "chunks": chunks}
    if version == 3 and "Q" not in like.axes:
        options["dimension_names"] = list(like.axes.lower())
    if like.flavour != "zarr":
        return zarr.create_array(path, overwrite=True, **options)
    if version == 2:
        options["chunk_key_encoding"] = {"name": "v2", "separator": "/"}
    group = zarr.create_group(path, zarr_format=version, attributes=like.metadata, overwrite=True)
    return group.create_array("0", **options)


def stored_array(path: Path, mode: str) -> Any:
    """The array that `create_zarr` made."""
    zarr = require("zarr")
    node = zarr.open(path, mode=mode)
    return node if isinstance(node, zarr.Array) else node["0"]
