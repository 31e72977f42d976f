"""DICOM, in the units of its modality. imageio reads plain files; pydicom, if it is installed, compressed ones too."""

import importlib.util
from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError
from restoration.formats.axes import squeezed
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Channel, Picture, check_size, ramp
from restoration.formats.units import micrometres


def _shape(tags: Any) -> tuple[int, ...]:
    shape = tuple(int(tags.get(name) or 1) for name in ("NumberOfFrames", "Rows", "Columns", "SamplesPerPixel"))
    check_size(shape, MOST_SAMPLES_AT_ONCE)
    return shape


def _with_pydicom(path: Path) -> tuple[np.ndarray, Any]:
    import pydicom

    tags = pydicom.dcmread(path)
    _shape(tags)
    pixels = tags.pixel_array
    if tags.get("PhotometricInterpretation") == "PALETTE COLOR":
        pixels, tags.SamplesPerPixel = pydicom.pixels.apply_color_lut(pixels, tags), 3
    elif (tags.get("RescaleSlope", 1), tags.get("RescaleIntercept", 0)) != (1, 0):
        pixels = pydicom.pixels.apply_modality_lut(pixels, tags).astype(np.float32)
    return pixels, tags


def _with_imageio(path: Path) -> tuple[np.ndarray, Any]:
    from imageio.plugins import _dicom  # The plugin proper would read the file's whole folder, and run converters.

    try:
        reader = _dicom.SimpleDicomReader(str(path))
    except _dicom.CompressedDicom:
        raise InputError("it is compressed, which needs pydicom: pip install '.[formats]' in a clone") from None
    _shape(reader.info)
    return reader.get_numpy_array(), reader.info


def read(path: Path, series: int) -> Picture:
    pixels, tags = (_with_pydicom if importlib.util.find_spec("pydicom") else _with_imageio)(path)
    down, across = tags.get("PixelSpacing") or tags.get("ImagerPixelSpacing") or (None, None)
    steps = {"Z": tags.get("SpacingBetweenSlices") or tags.get("SliceThickness"), "Y": down, "X": across}
    is_inverted = tags.get("PhotometricInterpretation") == "MONOCHROME1"
    return squeezed(
        pixels.reshape(_shape(tags)),
        "ZYXS" if steps["Z"] else "TYXS",
        voxel={axis: micrometres(step, "mm") for axis, step in steps.items()},
        channels=[Channel(lut=ramp((255, 255, 255))[:, ::-1])] if is_inverted else [],
        dialect="imagej" if is_inverted else None,
        extras={"DICOM tags": True},
    )
