"""Saving the PSF beside the restored image, and choosing the type in which the image is stored."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from restoration.errors import InputError, warn
from restoration.formats import records
from restoration.formats.fields import FIELD_SUFFIX, write_field
from restoration.formats.picture import Origin, Picture
from restoration.formats.pixels.depth import Depth
from restoration.formats.psfs import check_psf_format, write_psf
from restoration.formats.reading import format_of
from restoration.formats.safety.outputs import InputFiles, check_output, real_path
from restoration.formats.table import WRITERS
from restoration.formats.writing import nearest_type, wanted_depth
from restoration.jobs.inputs.source import Source
from restoration.jobs.job import Job
from restoration.psf.field import Field, PsfField
from restoration.psf.kernel import ChannelPsfs, Psf
from restoration.request import Request
from restoration.result import Restoration


@dataclass(frozen=True, kw_only=True)
class Extras:
    """The files of a single image's job, other than its input and output."""

    reference: Path | None = None
    figure: Path | None = None
    save_psf: Path | None = None

    def check_psf(self, job: Job, source: Source, request: Request, protected: InputFiles) -> None:
        """Raise `InputError`, before the work, if the PSF cannot be saved where the user asked."""
        if self.save_psf is None:
            return
        if real_path(self.save_psf) in [real_path(path) for path in (job.output, self.figure) if path]:
            raise InputError(f"the PSF and another output cannot both be {self.save_psf}")
        is_one = isinstance(request.psf, Psf) or not source.layout.batch_axes
        check_psf_format(self.save_psf, is_plane=request.rank < 3 and is_one)
        given = request.psf.psfs if isinstance(request.psf, ChannelPsfs) else [request.psf]
        if any(isinstance(one, Field) for one in given) and self.save_psf.suffix.lower() != FIELD_SUFFIX:
            raise InputError(f"cannot write a PSF field to {self.save_psf}: its name must end in {FIELD_SUFFIX}")
        check_output(self.save_psf, protected, job.force)


def _of_one_shape(each: list[np.ndarray]) -> np.ndarray:
    """Stack PSFs into one array, padding the smaller ones evenly with zeros."""
    shape = np.max([one.shape for one in each], 0)
    return np.array([np.pad(one, [(gap // 2, gap // 2) for gap in shape - one.shape]) for one in each])


def _save_fields(path: Path, psfs: list[np.ndarray], fields: list[PsfField | None]) -> None:
    """Write one field for each channel, all on the finest field's grid. A plain PSF counts as a field of one node."""
    each = [field or PsfField(psf[(None,) * psf.ndim]) for psf, field in zip(psfs, fields, strict=True)]
    counts = np.max([field.psfs.shape[: psfs[0].ndim] for field in each], 0)
    nodes = [
        field.at(*np.divide(node, np.maximum(counts - 1, 1)) * np.subtract(field.psfs.shape[: len(counts)], 1))
        for field in each
        for node in np.ndindex(*counts)
    ]
    stacked = _of_one_shape(nodes)
    write_field(path, stacked.reshape(*[len(each)] * (len(each) > 1), *counts, *stacked.shape[1:]))


def save_psf(path: Path, result: Restoration, source: Source, request: Request) -> None:
    """Write the PSF of a result with NumPy arrays. Several are written as channels, which `--psf` reads back."""
    each = result.psf if isinstance(result.psf, list) else [result.psf]
    fields = result.field if isinstance(result.field, list) else [result.field] * len(each)
    if isinstance(request.psf, ChannelPsfs):
        each, fields = (one[:: request.psf.stride][: len(request.psf.psfs)] for one in (each, fields))
    if path.suffix.lower() == FIELD_SUFFIX:
        _save_fields(path, each, fields)
        return
    if any(fields):
        warn(f"the blur varies over the frame, and {path.name} holds only its centre's; an .npz file holds all of it")
    weights = _of_one_shape(each).astype(np.float32)
    axes = "C" + "ZYX"[-request.rank :]
    voxel = dict(zip(axes[1:], source.voxel(), strict=True)) if source.picture.is_calibrated else {}
    pixels, axes = (weights[0], axes[1:]) if len(each) == 1 else (weights, axes)
    write_psf(path, Picture(pixels, axes, voxel={axis: step for axis, step in voxel.items() if step}))


def is_copy(job: Job, source: Source, result: Restoration) -> bool:
    """Return whether the input's own bytes can be the output. Encoding an unchanged photo again would lose detail."""
    is_plain = job.dtype is None and job.series is None and source.stand_in is None and job.path.is_file()
    is_alike = ".ome." not in job.output.name.lower() and job.path.suffix.lower() in WRITERS
    if result.changed or not is_plain or not is_alike or source.picture.origin is Origin.INSTRUMENT:
        return False
    return format_of(job.path) is WRITERS[job.output.suffix.lower()]


def with_record(picture: Picture, result: Restoration) -> Picture:
    """Return the output's metadata with the result's record, unless that is past the limit on a record's length."""
    if result.record is None:
        return picture
    text = json.dumps(result.record, separators=(",", ":")).encode()
    if len(text) <= records.MOST_BYTES:
        return replace(picture, record=text)
    warn(f"the record of this run is longer than the limit of {records.MOST_BYTES:,} bytes, so the output lacks it")
    return picture


def roomy_depth(job: Job, like: Picture, request: Request) -> Depth:
    """Return the depth for a result whose peaks exceed the usual type: float32, unless the user fixed the type.

    Bounds that are given with a stated model fix it too.
    """
    depth = wanted_depth(like, job.dtype)
    may_grow = job.dtype is None and (request.box is None or not request.states_model) and depth.dtype.kind != "f"
    holds_floats = may_grow and nearest_type(job.output, like, np.float32) == np.float32
    return depth._replace(dtype=np.dtype(np.float32)) if holds_floats else depth


def peak_of(image: np.ndarray) -> float:
    """Return the largest value that is not NaN, or 0 if that is larger."""
    return float(np.fmax.reduce(image, axis=None, initial=0))


def final_depth(job: Job, like: Picture, request: Request, peak: float) -> Depth:
    """Return the depth in which a result with this peak is stored, and warn if the usual type cannot hold the peak."""
    depth = wanted_depth(like, job.dtype)
    if depth.holds(peak):
        return depth
    roomy = roomy_depth(job, like, request)
    passing = f"the sharp peaks reach {peak * depth.scale:.6g}, past {depth.dtype}"
    if roomy == depth:
        warn(f"{passing}, and are cut off; to keep them, save a .tif with --dtype float32")
    else:
        warn(f"{passing}, so {job.output.name} is saved as float32, in the same units")
    return roomy
