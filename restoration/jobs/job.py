"""Everything that is asked of one input file, in a form that can be sent to a worker."""

import functools
import hashlib
import itertools
import json
import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from restoration.arrays.layout import Layout
from restoration.formats.picture import Origin, Picture
from restoration.formats.reading import open_picture
from restoration.formats.safety.atomic import Output
from restoration.jobs.fingerprints import input_fingerprint, stamp
from restoration.jobs.inputs.psf_argument import PsfArgument, fitted, for_picture, rank_of
from restoration.jobs.inputs.source import Source, picture_layout, subject_of
from restoration.jobs.outputs.summary import Summary
from restoration.options import DEFAULT_SOLVER, Options
from restoration.pipeline.batch import with_type
from restoration.provenance.record import Record, psf_spec
from restoration.provenance.repeat import check_fits, check_shape, repeated_request
from restoration.psf.field import Field
from restoration.psf.given import shows_instrument
from restoration.psf.kernel import ChannelPsfs, LeftAlone, Psf, Unknown, no_blur
from restoration.psf.optics import Optics
from restoration.request import Request

Identity = dict[str, Any]

# Every stored identity holds these options. Any other joins it only when it is set, so that a job from before the
# option existed still matches itself.
_ALWAYS_STORED = ("lam", "noise", "loss", "regularizer", "boundary", "bounds", "spacing", "solver", "max_iter", "tol")
# By regularizer, the solver that older records name where `denoise` and `inpaint` now ask for "auto".
_FORMER_AUTOMATIC_SOLVER = {"itv": "admm", "atv": "admm", "l1": "osga", "l2": "osga"}


@dataclass(frozen=True, kw_only=True)
class Job:
    """One input, one output, and the settings. `restore_file` describes the fields that are its arguments."""

    path: Path
    output: Path
    psf: PsfArgument
    options: dict[str, Any]  # The other arguments of `Request`.
    psf_files: tuple[Path, ...] = ()  # The files that `psf` was read from.
    like: Record | None = None  # The run to repeat. Its PSFs then stand in for `psf`.
    mask: Path | None = None
    channel_axis: int | None = None
    series: int | None = None
    dtype: str | None = None  # The output's type.
    device: str = "auto"
    tile: int | None = None
    force: bool = False
    memory_share: float = math.inf  # The bytes that this job may count on while others run beside it.
    # Called with the summary and the finished output, just before that gets its name. A ledger takes note of it so.
    before_publishing: Callable[[Summary, Path], None] | None = None

    def bare_request(self) -> Request:
        """Return the checked options with their defaults. The PSF and the spacing are blank: they need the file."""
        options: dict[str, Any] = self.options | {"spacing": None}
        return Request(psf=no_blur(2), **options)

    def open(self, picture: Picture | None = None) -> tuple[Source, Request]:
        """Open the input, and return it with the request, completed from the file's own metadata."""
        picture = picture or open_picture(self.path, self.series)
        return self._open_to_repeat(picture, self.like) if self.like else self._open_afresh(picture)

    def _open_afresh(self, picture: Picture) -> tuple[Source, Request]:
        request, spacing = self.bare_request(), self.options.get("spacing")
        psfs = for_picture(self.psf, picture, self.channel_axis)
        # Only the user can tell that unnamed pages are a stack.
        if psfs[0] is Unknown.ANY and spacing is not None and np.size(spacing) == 3:
            psfs = [Unknown.VOLUME]
        layout = picture_layout(picture, rank_of(psfs, picture, spacing), self.channel_axis, len(psfs) > 1)
        source = Source.of(self.path, picture, layout, self.mask)
        picture, subject = source.picture, subject_of(source, self.channel_axis)
        request = replace(
            with_type(replace(request, subject=subject), picture.pixels.dtype),
            psf=fitted(psfs, source, spacing, not request.states_model, subject.channel_stride),
            spacing=spacing if spacing is not None else source.voxel() if all(source.voxel()) else None,
        )
        is_measurement = request.kind in ("microscopy", "astronomy") or any(map(shows_instrument, psfs))
        is_unlabelled_stack = picture.origin is Origin.UNKNOWN and set(picture.axes) & set("ZCQ")
        origin = Origin.INSTRUMENT if is_measurement or is_unlabelled_stack else picture.origin
        can_pass_white = self.dtype is not None and self.dtype != "uint8" and self.dtype != picture.dtype
        shares_model = origin is Origin.INSTRUMENT and not request.states_model
        return source, request.about(
            origin=origin,
            has_open_top=can_pass_white and (self.dtype != "uint16" or origin is not Origin.CAMERA),
            time_axis=_axis_of_frames(picture, layout, request) if shares_model else None,
            is_mode_known=not any(isinstance(psf, Optics) and psf.may_be_confocal for psf in psfs),
            psf_specs=tuple(itertools.starmap(psf_spec, itertools.zip_longest(psfs, self.psf.specs))),
        )

    def _open_to_repeat(self, picture: Picture, record: Record) -> tuple[Source, Request]:
        has_planes_as_samples = "S" in picture.axes and picture.axes.index("S") in record.layout.spatial_axes
        shape = picture.shape if has_planes_as_samples else picture_layout(picture, 1, None).shape
        check_shape(record, shape)
        source = Source.of(self.path, picture, record.layout, self.mask)
        subject = subject_of(source, self.channel_axis)
        check_fits(record, shape, subject, self.channel_axis)
        return source, repeated_request(record, self.options, subject)

    def destination(self, source: Source, summary: Summary) -> Output:
        """Return the output, with the rules by which it gets its name and its permissions."""
        notify = self.before_publishing and functools.partial(self.before_publishing, summary)
        return Output(self.output, self.force, source.files, notify)

    def identity(self, digest: Callable[[Path], str] = input_fingerprint) -> Identity:
        """Return all that decides the result, as JSON values. A job resumes, or is skipped, only if this is the same.

        `digest` gives the value that stands for the input's file and for the mask's.
        """
        request, spacing = self.bare_request(), self.options.get("spacing")
        values = {field.name: getattr(request, field.name) for field in fields(Options) if field.name != "backend"}
        values["solver"] = "osga" if request.solver == DEFAULT_SOLVER else request.solver
        values["spacing"] = None if spacing is None else [float(step) for step in spacing]
        values["region"] = request.region and request.region.identity
        identity = {
            name: one for name, one in values.items() if name in _ALWAYS_STORED or one != getattr(Options, name)
        }
        psfs = [_psf_identity(psf) for psf in ([self.psf.as_volume] if self.psf.as_volume else self.psf.each)]
        identity |= {"psf": psfs[0] if len(psfs) == 1 else psfs, "channel_axis": self.channel_axis, "tile": self.tile}
        identity |= {"input": digest(self.path), "mask": self.mask and digest(self.mask)}
        identity |= {name: one for name, one in (("series", self.series), ("dtype", self.dtype)) if one is not None}
        identity |= {"spatial_dims": "auto"} if self.psf.follows_depth else {}
        identity |= {"like": self.like.checksum} if self.like else {}
        if sampling := _psf_sampling(self.psf):
            identity["psf_sampling"] = sampling
        return json.loads(json.dumps(identity, default=lambda number: number.tolist()))

    def former_identity(self, stored: Identity) -> Identity:
        """Return the identity in the terms of `stored`, which is from a version 1 ledger or a job up to version 3."""
        identity = self.identity(stamp)
        identity.pop("psf_sampling", None)  # Those versions did not store it.
        if identity.pop("spatial_dims", None) and stored.get("psf") == _psf_identity(no_blur(3)):
            identity["psf"] = stored["psf"]  # They stored the rank that the file turned out to have.
        solver = _FORMER_AUTOMATIC_SOLVER.get(identity["regularizer"], "auto")
        return (
            identity | {"solver": solver}
            if (identity["solver"], stored.get("solver")) == ("auto", solver)
            else identity
        )


def differences(stored: Identity, asked: Identity) -> list[str]:
    """Return the names of the settings and files in which two identities differ."""
    return [name for name in asked | stored if stored.get(name) != asked.get(name)]


def _axis_of_frames(picture: Picture, layout: Layout, request: Request) -> int | None:
    """Return the batch axis whose images are to share one model, so that their brightness stays comparable.

    That is time, or else unnamed pages, or else planes. In a sky image it may be colour, or stars would get halos.
    """
    letters = "TQZ" + "C" * (picture.is_sky and not isinstance(request.psf, ChannelPsfs))
    batch = {picture.axes[axis]: axis for axis in layout.batch_axes}
    return next((batch[letter] for letter in letters if letter in batch), None)


def _psf_sampling(argument: PsfArgument) -> dict[str, Any]:
    """Return what the PSFs' files say about the size of their pixels, which decides how they are resampled."""
    voxels = {index: psf.voxel for index, psf in enumerate(argument.each) if isinstance(psf, Psf) and any(psf.voxel)}
    return {name: value for name, value in (("voxel", voxels), ("sky", argument.samplings)) if value}


def _psf_identity(psf: Psf | Optics | Unknown) -> str | None:
    """Return the text that stands for one PSF: its spec, or a digest of its weights."""
    if isinstance(psf, Unknown):
        return None if psf is Unknown.MOTION else psf.value  # Records have stored motion:auto as null from the start.
    if isinstance(psf, LeftAlone):
        return "none"
    if isinstance(psf, Optics):
        return psf.spec
    layout = repr((psf.weights.shape, psf.centre, psf.rank)).encode()
    layout += repr(psf.nodes.shape).encode() if isinstance(psf, Field) else b""
    return hashlib.sha256(layout + psf.each.astype("<f4").tobytes()).hexdigest()[:32]
