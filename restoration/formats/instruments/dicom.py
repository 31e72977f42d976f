"""Reading DICOM through pydicom, with values in the units of the modality, such as Hounsfield units for CT."""

from pathlib import Path
from typing import Any

import numpy as np

from restoration.errors import InputError, require
from restoration.formats.instruments import dicom_codecs
from restoration.formats.instruments.units import micrometres, seconds, usual_step
from restoration.formats.picture import MOST_SAMPLES_AT_ONCE, Channel, Picture, check_size, ramp
from restoration.formats.pixels.axes import squeezed
from restoration.formats.pixels.no_data import NoData

# For each kind of pixel data, the tags of its padding value and of the other end of its padding range.
_PADDING_TAGS = {
    "PixelData": ("PixelPaddingValue", "PixelPaddingRangeLimit"),
    "FloatPixelData": ("FloatPixelPaddingValue", "FloatPixelPaddingRangeLimit"),
    "DoubleFloatPixelData": ("DoubleFloatPixelPaddingValue", "DoubleFloatPixelPaddingRangeLimit"),
}


def read(path: Path, series: int) -> Picture:
    """Return the file's frames, as planes of a stack or as time points."""
    pydicom = require("pydicom", "formats")
    tags = pydicom.dcmread(path, force=True)  # Old files have no preamble, and do not name their transfer syntax.
    tags.file_meta.setdefault("TransferSyntaxUID", pydicom.uid.ImplicitVRLittleEndian)
    if not any(kind in tags for kind in _PADDING_TAGS):
        raise InputError("it holds no image, or is truncated")
    shape = tuple(int(tags.get(name) or 1) for name in ("NumberOfFrames", "Rows", "Columns", "SamplesPerPixel"))
    check_size(shape, MOST_SAMPLES_AT_ONCE)
    dicom_codecs.offer(pydicom, tags.file_meta.TransferSyntaxUID)
    stored = tags.pixel_array.reshape(shape)
    pixels, no_data = _with_padding_marked(_in_modality_units(stored, tags, pydicom), _is_padding(stored, tags))
    measures, interval = _group(tags, 0, "PixelMeasuresSequence"), _frame_interval(tags)
    down, across = measures.get("PixelSpacing") or tags.get("ImagerPixelSpacing") or (None, None)
    steps = {"Z": _slice_step(tags, shape[0]), "Y": down, "X": across}
    is_inverted = tags.get("PhotometricInterpretation") == "MONOCHROME1"
    return squeezed(
        pixels,
        "ZYXS" if steps["Z"] and not interval else "TYXS",
        no_data=no_data,
        voxel={axis: micrometres(step, "mm") for axis, step in steps.items()},
        interval=interval,
        channels=[Channel(lut=ramp((255, 255, 255))[:, ::-1])] if is_inverted else [],
        dialect="imagej" if is_inverted else None,
        extras={"DICOM tags": True},
    )


def _group(tags: Any, frame: int, name: str) -> Any:
    """Return the frame's functional group of that name in an enhanced file, and all the tags in any other."""
    own = tags.get("PerFrameFunctionalGroupsSequence") or []
    holders = [*own[frame : frame + 1], *(tags.get("SharedFunctionalGroupsSequence") or [])]
    return next((holder.get(name)[0] for holder in holders if holder.get(name)), tags)


def _in_modality_units(frames: np.ndarray, tags: Any, pydicom: Any) -> np.ndarray:
    """Return the stored values after each frame's rescale or modality LUT, or after the colour palette."""
    if tags.get("PhotometricInterpretation") == "PALETTE COLOR":
        return pydicom.pixels.apply_color_lut(frames[..., 0], tags)
    groups = [_group(tags, number, "PixelValueTransformationSequence") for number in range(len(frames))]
    rescales = {(float(one.get("RescaleSlope") or 1), float(one.get("RescaleIntercept") or 0)) for one in groups}
    if rescales == {(1, 0)} and not any(one.get("ModalityLUTSequence") for one in groups):
        return frames
    return np.array([pydicom.pixels.apply_modality_lut(*pair) for pair in zip(frames, groups, strict=True)], np.float32)


def _is_padding(stored: np.ndarray, tags: Any) -> np.ndarray | None:
    """Return True where a stored value is padding (DICOM PS3.3, C.7.5.1.1.2), or None if the file declares none."""
    names = next(names for kind, names in _PADDING_TAGS.items() if kind in tags)
    if tags.get(names[0]) is None or not str(tags.get("PhotometricInterpretation")).startswith("MONOCHROME"):
        return None
    # Many scanners write a negative padding value as an unsigned number. The cast wraps it back.
    ends = np.array([tags.get(name) for name in names if tags.get(name) is not None]).astype(stored.dtype)
    return NoData(ends.min().item(), ends.max().item()).marks(stored)


def _with_padding_marked(pixels: np.ndarray, is_padding: np.ndarray | None) -> tuple[np.ndarray, NoData | None]:
    """Return the pixels, and the range of values that the padding has among them."""
    if is_padding is None or not is_padding.any():
        return pixels, None
    no_data = NoData(pixels[is_padding].min().item(), pixels[is_padding].max().item())
    if np.array_equal(no_data.marks(pixels), is_padding):
        return pixels, no_data
    # A LUT, or a rescale that differs between frames, has given the padding the values of real tissue.
    return np.where(is_padding, np.float32(np.nan), pixels), NoData.of(np.nan)


def _frame_interval(tags: Any) -> float | None:
    """Return the seconds between the frames of a cine (DICOM PS3.3, C.7.6.5), or None for any other file."""
    steps = np.atleast_1d(tags.get("FrameTimeVector") or 0).astype(float)
    milliseconds = tags.get("FrameTime") or usual_step(np.cumsum(steps).tolist())
    rate = tags.get("CineRate")
    return seconds(milliseconds or (rate and 1000 / rate), "ms")


def _slice_step(tags: Any, count: int) -> Any:
    """Return the mm between slices. Their positions count first, since slices may overlap or have gaps."""
    places = [_group(tags, number, "PlanePositionSequence").get("ImagePositionPatient") for number in range(count)]
    if count > 1 and all(places):
        distances = np.linalg.norm(np.subtract(places, places[0]), axis=1)
        if step := usual_step(distances.tolist()):
            return step
    measures = _group(tags, 0, "PixelMeasuresSequence")
    return measures.get("SpacingBetweenSlices") or measures.get("SliceThickness")
