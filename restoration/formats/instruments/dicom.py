"""DICOM, through pydicom, in the units of its modality."""

from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.instruments import dicom_codecs
from restoration.formats.instruments.units import micrometres, seconds, usual_step
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Channel, Picture, check_size, ramp
from restoration.formats.pixels.axes import squeezed


def _group(tags: Any, frame: int, name: str) -> Any:
    """An enhanced file has a frame's tags in a group of that name, which is its own or shared. Others have none."""
    own = tags.get("PerFrameFunctionalGroupsSequence") or []
    holders = [*own[frame : frame + 1], *(tags.get("SharedFunctionalGroupsSequence") or [])]
    return next((holder.get(name)[0] for holder in holders if holder.get(name)), tags)


def _in_units(frames: np.ndarray, tags: Any, pydicom: Any) -> np.ndarray:
    if tags.get("PhotometricInterpretation") == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(frames[..., 0], tags)
    groups = [_group(tags, number, "PixelValueTransformationSequence") for number in range(len(frames))]
    rescales = {(float(one.get("RescaleSlope") or 1), float(one.get("RescaleIntercept") or 0)) for one in groups}
    if rescales == {(1, 0)} and not any(one.get("ModalityLUTSequence") for one in groups):
        return frames
    return np.array([pydicom.pixels.apply_modality_lut(*pair) for pair in zip(frames, groups, strict=True)], np.float32)


def _slice_step(tags: Any, count: int) -> Any:
    """From where the frames lie, if they say: slices may overlap, or have gaps."""
    places = [_group(tags, number, "PlanePositionSequence").get("ImagePositionPatient") for number in range(count)]
    if (
        count > 1
        and all(places)
        and (step := usual_step(np.linalg.norm(np.subtract(places, places[0]), axis=1).tolist()))
    ):
        return step
    measures = _group(tags, 0, "PixelMeasuresSequence")
    return measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")


def read(path: Path, series: int) -> Picture:
    pydicom = require("pydicom", "formats")
    tags = pydicom.dcmread(path, force=True)  # Old files have no preamble, and do not name their syntax.
    tags.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    if not any(f"{kind}PixelData" in tags for kind in ("", "Float", "DoubleFloat")):
        raise InputError("it holds no image, or is truncated")
    shape = tuple(int(tags.get(name) or 1) for name in ("NumberOfFrames", "Rows", "Columns", "SamplesPerPixel"))
    check_size(shape, MOST_SAMPLES_AT_ONCE)
    dicom_codecs.offer(pydicom, tags.file_meta.TransferSyntaxUID)
    pixels = _in_units(tags.pixel_array.reshape(shape), tags, pydicom)
    measures, interval = _group(tags, 0, "PixelMeasuresSequence"), seconds(tags.get("FrameTime"), "ms")
    down, across = measures.get("PixelSpacing") or tags.get("ImagerPixelSpacing") or (None, None)
    steps = {"Z": _slice_step(tags, shape[0]), "Y": down, "X": across}
    is_inverted = tags.get("PhotometricInterpretation") == "MONOCHROME1"
    return squeezed(
        pixels,
        "ZYXS" if steps["Z"] and not interval else "TYXS",
        voxel={axis: micrometres(step, "mm") for axis, step in steps.items()},
        interval=interval,
        channels=[Channel(lut=ramp((255, 255, 255))[:, ::-1])] if is_inverted else [],
        dialect="imagej" if is_inverted else None,
        extras={"DICOM tags": True},
    )
