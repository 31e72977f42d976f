"""`merge`, the public function for frames that are arrays, and what it shares with `merge_files`."""

import dataclasses
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from restoration.arrays.layout import Layout, as_float, detached, is_dask, like_input, needs_gradients
from restoration.choose.measurement.given_psf import corrected, sampled
from restoration.errors import InputError, require, warn_of_cut_graph
from restoration.formats.picture import Origin
from restoration.merging.records import Frames, Merged, Setting, as_merged, check_reference
from restoration.model.autograd import full_precision
from restoration.options import AUTOMATIC, Options, is_auto
from restoration.pipeline.batch import in_kind_of, observations, restore_array, with_type
from restoration.provenance.record import psf_spec
from restoration.provenance.repeat import load_record, recorded_options
from restoration.psf.field import PsfField
from restoration.psf.given import parse_psf, shows_instrument
from restoration.psf.kernel import Psf, as_weights
from restoration.psf.optics import Optics
from restoration.request import Request
from restoration.result import Callback, Restoration

_Result = TypeVar("_Result", bound=Restoration)


def merge(
    frames: Any,
    *,
    reference: int | str = "auto",
    psf: Any = "auto",
    like: Any = None,
    mask: Any = None,
    channel_axis: int | None = None,
    callback: Callback | None = None,
    **options: Any,
) -> Merged:
    """Return the best picture from several frames of one scene, with nothing to tune.

    The frames may be a shaken or a noisy burst, a focus stack, exposures of the sky, or a clip. They need not be
    registered or equally exposed. A frame that does not fit is dropped with a warning, and a single frame is restored.

    Args:
        frames: a list of grey or colour images, or one array or tensor with the frames along its first axis.
        reference: the index of the frame that the result lines up with. "auto" takes the sharpest.
        psf: a blur that all the frames share, as for `restore`. "auto" estimates the blur of each.
        like: the `record` of an earlier merge, or a file that holds one. Its options and its reference are taken.
        mask: an array that is true at the pixels that are missing in every frame, such as a sensor's defects.
        channel_axis: the colour axis of one frame. A last axis of length 3 or 4 is taken for one.
        callback: as for `restore`. It follows each of the merge's solves.
        **options: any other options of `restore`. `region` and `amount` limit the change to the reference frame.

    Returns:
        A `Restoration` with the shape of one frame. It also has `reference`, that frame's index; `used`, the indices
        of the frames that went into it; and `dropped`, which gives the reason for each frame that did not fit.

    Examples:
        >>> merge([np.zeros((64, 64))] * 3).used
        (0, 1, 2)
    """
    frames = _listed(frames)
    psf, reference, options = merge_settings(like, psf, reference, options)
    index, request = check_reference(reference, len(frames)), _request(psf, options).about(has_mask=mask is not None)
    if needs_gradients(frames):
        warn_of_cut_graph()

    def layout_of(number: int) -> Layout:
        layout = Layout.of(tuple(frames[number].shape), 2, channel_axis)
        if layout.batch_axes:
            raise InputError(f"its shape, {layout.shape}, is not that of one grey or colour image")
        return layout

    def load(number: int) -> Tensor:
        return observations(frames[number], layout_of(number), mask, quiet=True)[0].to("cpu", torch.float32)

    def setting(number: int) -> Setting:
        return Setting(layout_of(number), with_type(request, frames[number].dtype), as_float(frames[number][:0]))

    if len(frames) == 1:
        frame = np.asarray(frames[0]) if is_dask(frames[0]) else frames[0]
        with full_precision():
            return as_merged(restore_array(frame, Layout.of(frame.shape, 2, channel_axis), request, mask, callback))

    def watch(so_far: Restoration) -> bool | None:
        return callback(_in_kind_of(frames[0], so_far)) if callback else None

    names = [f"frame {number}" for number in range(len(frames))]
    result = merge_frames(Frames(names, load, setting), index, watch if callback else None)
    return _in_kind_of(frames[result.reference], result)


def _in_kind_of(frame: Any, result: _Result) -> _Result:
    """Return the result with tensors if the frame is a tensor, and with NumPy arrays otherwise."""
    psf = as_weights(result.psf, "the PSF")
    field = result.field and PsfField(as_weights(result.field.psfs, "the PSF field"))
    blur = in_kind_of(frame, {"psf": psf, "field": field}, result.image)
    return replace(result, image=like_input(result.image, frame), confidence=None, **blur)


def merge_frames(frames: Frames, reference: int | None, callback: Callback | None = None) -> Merged:
    """Return the merge of two or more frames. Its image is a tensor, and its PSF is a NumPy array."""
    require("cv2", "merge")
    from restoration.merging.merger import Merger  # It needs OpenCV, which is optional.

    with torch.no_grad(), full_precision():
        return Merger(frames, reference, callback).run()


def merge_settings(like: Any, psf: Any, reference: Any, options: dict[str, Any]) -> tuple[Any, Any, dict[str, Any]]:
    """Return the PSF, the reference and the options of a merge. What is not given comes from `like`, or is "auto"."""
    if unknown := set(options) - {field.name for field in dataclasses.fields(Options)}:
        raise InputError(f"merge takes no option {min(unknown)}")
    options = {name: detached(value) for name, value in options.items()}
    if like is None:
        return psf, reference, AUTOMATIC | options
    record = load_record(like)
    if record.merging is None:
        raise InputError("the record is that of a single image's restoration, so it cannot repeat a merge")
    if is_auto(psf):
        psf = next(iter(record.subject.psf_specs), "") or record.plans[0].psf
    return psf, record.merging.reference if is_auto(reference) else reference, recorded_options(record) | options


def _listed(frames: Any) -> Any:
    """Return the frames as something that has a length, and that gives an array or a tensor for each index."""
    if hasattr(frames, "shape"):
        if len(frames.shape) < 3 or (len(frames.shape) == 3 and frames.shape[2] in (3, 4)):
            return [frames]
    elif isinstance(frames, Iterable) and not isinstance(frames, str | bytes):
        frames = [frame if hasattr(frame, "shape") else np.asarray(frame) for frame in frames]
        if any(isinstance(frame, np.ndarray) and frame.dtype.kind not in "buif" for frame in frames):
            raise InputError("each frame must be an array of real numbers; for files, use merge_files")
    else:
        raise InputError(f"frames must be a list or an array, not {type(frames).__name__}; for files, use merge_files")
    if not len(frames):
        raise InputError("there are no frames to merge")
    return frames


def _request(given: Any, options: dict[str, Any]) -> Request:
    """Return the checked options, with the PSF ready for a frame."""
    psf = parse_psf(given)
    ready = sampled(psf, options.get("spacing"), 1) if isinstance(psf, Optics) else psf
    if isinstance(psf, Psf) and not isinstance(given, str | Psf):
        ready = corrected(psf, True)
    request = Request(psf=ready, **options).about(psf_specs=(psf_spec(psf, given),))
    return request.about(origin=Origin.INSTRUMENT) if shows_instrument(psf) else request
