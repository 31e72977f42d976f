"""TIFF and BigTIFF, with ImageJ's and OME's axes and voxel sizes."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from restoration.errors import InputError, warn
from restoration.formats.picture import MOST_SAMPLES, MOST_SAMPLES_AT_ONCE, Picture, check_size, orient

_PHOTOMETRIC = tifffile.PHOTOMETRIC
_IMAGEJ_LAYOUT = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")
_MICROMETRES = {"nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4, "m": 1e6}
_TILE = 512


class TiffPixels:
    """The pixels of a TIFF, read when they are sliced. It holds no open file, so it can go to another process."""

    def __init__(self, path: Path, shape: tuple[int, ...], dtype: Any, offset: int | None, byte_order: str) -> None:
        self.shape, self.dtype = shape, np.dtype(dtype)
        self._path, self._offset, self._byte_order = path.resolve(), offset, byte_order

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._offset is not None:
            stored = self.dtype.newbyteorder(self._byte_order)
            return np.memmap(self._path, stored, "r", self._offset, self.shape)[key].astype(self.dtype, subok=False)
        with tifffile.TiffFile(self._path) as file:
            if key is Ellipsis or all(
                part.indices(size) == (0, size, 1) for part, size in zip(key, self.shape, strict=True)
            ):
                return file.series[0].asarray()
            import zarr

            with file.series[0].aszarr(level=0) as store:
                return np.asarray(zarr.open_array(store, mode="r")[key])


def read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        if not file.series:
            raise InputError("it holds no image")
        series = file.series[0]
        page: Any = series.keyframe
        _check_header(file, series, page)
        axes = "".join(axis if axis in "TZCYXS" else "Q" for axis in series.axes)
        pixels: Any = TiffPixels(path, series.shape, series.dtype, series.dataoffset, file.byteorder)
        if len(file.series) > 1:
            if not file.is_ome and all(
                (other.shape, other.dtype) == (series.shape, series.dtype) for other in file.series
            ):
                check_size((len(file.series), *series.shape), MOST_SAMPLES_AT_ONCE)
                pixels, axes = np.stack([other.asarray() for other in file.series]), "Q" + axes
            else:
                warn(f"{path.name} holds {len(file.series)} separate images; only the first is read")
        picture = Picture(pixels, axes, icc_profile=page.iccprofile)
        picture.has_alpha = "S" in axes and len(page.extrasamples) == 1 and page.extrasamples[0] != 0
        _to_plain_values(picture, page, file.is_imagej)
        if "XResolution" in page.tags and min(page.resolution) > 0:
            picture.resolution, picture.resolution_unit = page.resolution, int(page.resolutionunit)
        _read_axis_sizes(picture, file)
        return orient(picture, page.tags.valueof("Orientation", 1))


def _check_header(file: tifffile.TiffFile, series: Any, page: Any) -> None:
    check_size(series.shape, MOST_SAMPLES)
    if series.dataoffset is None:
        check_size(page.chunks, MOST_SAMPLES_AT_ONCE)
        last = series.pages[-1]
        complete = last is not None and len(last.dataoffsets) >= math.prod(page.chunked)
        end = max(map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))) if complete else math.inf
    else:
        end = series.dataoffset + series.nbytes
    declared = (file.imagej_metadata or {}).get("images") or math.prod(
        (file.shaped_metadata or [{}])[0].get("shape", [0])
    ) / page.size
    if end > file.filehandle.size or (len(file.series) == 1 and declared > series.size / page.size):
        raise InputError(
            f"it is truncated: it declares {' × '.join(map(str, series.shape))} values or more, and holds fewer"
        )


def _to_plain_values(picture: Picture, page: Any, is_imagej: bool) -> None:
    """Make the values grey or RGB, with black at zero."""
    # ImageJ attaches a palette to plain intensities, as a way to display them.
    if page.photometric == _PHOTOMETRIC.PALETTE and not is_imagej:
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        colours = page.colormap.T
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        picture.pixels, picture.axes = colours[picture.pixels[...].astype(np.uint16)], picture.axes + "S"
    elif page.photometric == _PHOTOMETRIC.MINISWHITE and page.dtype.kind in "bu":
        check_size(picture.shape, MOST_SAMPLES_AT_ONCE)
        picture.pixels = picture.pixels[...] ^ page.dtype.type(2**page.bitspersample - 1)
    elif page.photometric == _PHOTOMETRIC.SEPARATED:
        raise InputError("it is CMYK; convert it to RGB first")


def _read_axis_sizes(picture: Picture, file: tifffile.TiffFile) -> None:
    if file.is_ome and file.ome_metadata:
        image = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]
        pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
        picture.flavour = "ome"
        picture.metadata = {
            key: value for key, value in pixels.items() if key.startswith(("PhysicalSize", "TimeIncrement"))
        }
        channels = pixels.get("Channel")
        if isinstance(channels, list) and all("Name" in channel for channel in channels):
            picture.metadata["Channel"] = {"Name": [str(channel["Name"]) for channel in channels]}
        for axis in "ZYX":
            if step := pixels.get(f"PhysicalSize{axis}"):
                picture.voxel[axis] = step * _MICROMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm"), 1.0)
    elif file.is_imagej and file.imagej_metadata:
        picture.flavour = "imagej"
        picture.metadata = {key: value for key, value in file.imagej_metadata.items() if key not in _IMAGEJ_LAYOUT}
        if picture.resolution and picture.metadata.get("spacing"):
            across, down = picture.resolution
            picture.voxel = {"Z": abs(picture.metadata["spacing"]), "Y": 1 / down, "X": 1 / across}


def write_tiff(path: Path, pixels: Any, like: Picture, tiled: bool = False) -> None:
    """`pixels` has the shape and axes of `like`. If `tiled`, it is read and written a tile at a time."""
    axes = like.axes
    samples = like.shape[axes.index("S")] if "S" in axes else 1
    options: dict[str, Any] = {"photometric": "rgb" if samples - like.has_alpha == 3 else "minisblack"}
    if "S" in axes:
        options["planarconfig"] = "contig" if axes.endswith("S") else "separate"
        if samples != 3:
            options["extrasamples"] = [2 * like.has_alpha] * (samples - (3 if options["photometric"] == "rgb" else 1))
    if like.resolution:
        options |= {"resolution": like.resolution, "resolutionunit": like.resolution_unit}
    flavour = like.flavour if like.flavour in ("imagej", "ome") else None
    metadata = dict(like.metadata) if flavour else {}
    if like.voxel and (flavour is None or (tiled and flavour == "imagej")):
        # ImageJ's own layout cannot be tiled, and OME's can say the same.
        flavour, metadata = "ome", {f"PhysicalSize{axis}": step for axis, step in like.voxel.items()}
    if tiled:
        flavour = None if flavour == "imagej" else flavour
        options |= {"shape": like.shape, "dtype": pixels.dtype, "tile": (_TILE, _TILE)}
        pixels = _tiles(pixels, axes.index("Y"))
    if set(axes) - set("QYXS") or flavour:
        metadata["axes"] = axes
    big = math.prod(like.shape) * like.dtype.itemsize > 2**31 and flavour != "imagej"
    with tifffile.TiffWriter(path, bigtiff=big, imagej=flavour == "imagej", ome=flavour == "ome") as writer:
        writer.write(pixels, iccprofile=like.icc_profile, metadata=metadata, **options)


def _tiles(pixels: Any, down: int) -> Iterator[np.ndarray]:
    height, width = pixels.shape[down : down + 2]
    for plane in np.ndindex(*pixels.shape[:down]):
        for top in range(0, height, _TILE):
            for left in range(0, width, 16 * _TILE):
                run = pixels[(*plane, slice(top, top + _TILE), slice(left, left + 16 * _TILE))]
                yield from (run[:, start : start + _TILE] for start in range(0, run.shape[1], _TILE))
