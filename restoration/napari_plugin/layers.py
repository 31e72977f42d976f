"""Passing napari's layers to `restore_file` and back. Nothing here needs a window."""

import contextlib
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from restoration import progress
from restoration.errors import InputError, RestorationWarning
from restoration.formats.picture import Picture
from restoration.formats.reading import open_picture
from restoration.jobs.files import restore_file
from restoration.jobs.inputs.own_optics import own_optics
from restoration.psf.optics import Optics

PREVIEW_SIDE = 96  # The preview is this many pixels across.


def pixels_of(layer: Any) -> Any:
    """Return the layer's array, at its finest scale."""
    return layer.data[0] if layer.multiscale else layer.data


def file_of(layer: Any) -> Picture | None:
    """Return the header of the file that the layer came from, or None unless the layer is the whole of that file."""
    with contextlib.suppress(InputError, TypeError), warnings.catch_warnings(action="ignore"):
        if (picture := open_picture(Path(layer.source.path), 0)).shape == tuple(pixels_of(layer).shape):
            return picture
    return None


def axes_of(layer: Any, picture: Picture | None) -> str:
    """Return one letter for each axis: from the file, from the layer's labels, or else the usual order."""
    if picture is not None and "Q" not in picture.axes:
        return picture.axes
    labels = "".join(label[:1].upper() for label in layer.axis_labels)
    is_named = len(set(labels)) == layer.ndim and set(labels) <= set("TCZYX")
    return (labels if is_named else {4: "TZYX"}.get(layer.ndim, "TCZYX")[-layer.ndim :]) + "S" * layer.rgb


def recorded_optics(picture: Picture | None) -> list[Optics | None]:
    """Return each channel's optics, with None for a channel that is to be copied; or [] if the file lacks them."""
    with contextlib.suppress(InputError), warnings.catch_warnings(action="ignore"):
        psfs = own_optics(picture) if picture else []
        if any(isinstance(one, Optics) for one in psfs):
            return [one if isinstance(one, Optics) else None for one in psfs]
    return []


def preview_window(shape: tuple[int, ...], axes: str, place: np.ndarray) -> tuple[slice, ...]:
    """Return a small window round that index, with every plane and channel at one time point."""
    window = []
    for size, axis, at in zip(shape, axes, [*place.round().astype(int).tolist(), 0], strict=False):
        side = min(PREVIEW_SIDE if axis in "YX" else 1 if axis == "T" else size, size)
        start = min(max(at - side // 2, 0), size - side)
        window.append(slice(start, start + side))
    return tuple(window)


class Outcome(NamedTuple):
    """A restored array, with what the user should be told about it."""

    pixels: np.ndarray
    message: str
    warnings: list[str]


def restored(pixels: Any, axes: str, psf: Any, voxel: dict[str, float], watcher: progress.Watcher) -> Outcome:
    """Restore the pixels, whose voxel size is given in µm by axis, with 0 for unknown.

    They go through a temporary file, because that is how `restore_file` learns which axes are channels and time.
    """
    if len(axes) != len(pixels.shape) or len(set(axes)) < len(axes) or not {"Y", "X"} <= set(axes) <= set("TCZYXS"):
        raise InputError(
            f"the axes must be {len(pixels.shape)} different letters of TCZYX, or S for colour; not {axes}"
        )
    rank = psf.ndim if hasattr(psf, "ndim") else 3 if "Z" in axes else 2
    spacing = [voxel[axis] for axis in "ZYX"[-rank:]]
    order = sorted(range(len(axes)), key=lambda place: "TZCYXS".index(axes[place]))
    with tempfile.TemporaryDirectory(prefix="osga-napari-") as folder, progress.heard_by(watcher):
        source, output = Path(folder, "layer.ome.tif"), Path(folder, "restored.npy")
        values, kind = np.asarray(pixels).transpose(order), "rgb" if "S" in axes else "minisblack"
        values = values.astype(np.float32) if values.dtype.itemsize > 4 and values.dtype.kind in "iu" else values
        tifffile.imwrite(
            source, values, photometric=kind, ome="S" not in axes, metadata={"axes": "".join(axes[k] for k in order)}
        )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RestorationWarning)
            dtype = None if "S" in axes else "float32"
            summary = restore_file(source, output, psf, dtype=dtype, spacing=spacing if all(spacing) else None)
        said = [str(one.message) for one in caught if one.category is RestorationWarning]
        result = np.load(output).reshape(values.shape).transpose(np.argsort(order))
    return Outcome(result, summary["message"], [text for text in said if not text.startswith(output.name)])
