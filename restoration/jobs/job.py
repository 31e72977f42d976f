"""Everything that is asked of one input file, in a form that can be sent to a worker."""

import hashlib
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from restoration.formats.picture import Origin, Picture
from restoration.formats.reading import open_picture
from restoration.jobs.inputs.psf_argument import PsfArgument, fitted, for_picture, rank_of
from restoration.jobs.inputs.source import Source, channel_axis_of, picture_layout
from restoration.jobs.journal import stamp
from restoration.pipeline.batch import with_type
from restoration.psf.field import Field
from restoration.psf.given import shows_instrument
from restoration.psf.kernel import LeftAlone, Psf, Unknown, no_blur
from restoration.psf.optics import Optics
from restoration.request import Request

# Stored records and ledgers hold exactly these. A later option joins an identity only when it is set,
# so that a job from before the option existed still looks like itself.
_ALWAYS_STORED = ("lam", "noise", "loss", "regularizer", "boundary", "bounds", "spacing", "solver", "max_iter", "tol")


@dataclass(frozen=True, kw_only=True)
class Job:
    path: Path
    output: Path
    psf: PsfArgument
    options: dict[str, Any]  # The other arguments of `Request`.
    mask: Path | None = None
    channel_axis: int | None = None
    series: int | None = None
    dtype: str | None = None  # Of the output.
    device: str = "auto"
    tile: int | None = None
    force: bool = False

    def bare_request(self) -> Request:
        """It checks the options, and gives their defaults. The PSF and the spacing wait for the file."""
        options: dict[str, Any] = self.options | {"spacing": None}
        return Request(psf=no_blur(2), **options)

    def open(self, picture: Picture | None = None) -> tuple[Source, Request]:
        """The input, and the request with what the file itself says filled in."""
        picture = picture or open_picture(self.path, self.series)
        request, spacing = self.bare_request(), self.options.get("spacing")
        psfs = for_picture(self.psf, picture, self.channel_axis)
        layout = picture_layout(picture, rank_of(psfs, picture, spacing), self.channel_axis, len(psfs) > 1)
        source, channels = Source.of(self.path, picture, layout, self.mask), channel_axis_of(picture, self.channel_axis)
        stride = math.prod(layout.shape[axis] for axis in layout.batch_axes if axis > (channels or 0))
        request = replace(
            with_type(request, picture.pixels.dtype),
            psf=fitted(psfs, source, spacing, not request.states_model, stride),
            spacing=spacing if spacing is not None else source.voxel() if all(source.voxel()) else None,
        )
        origin = picture.origin
        if any(map(shows_instrument, psfs)) or (origin is Origin.UNKNOWN and set(picture.axes) & set("ZCQ")):
            origin = Origin.INSTRUMENT
        can_pass_white = self.dtype is not None and self.dtype != "uint8" and self.dtype != picture.dtype
        opens_top = can_pass_white and (self.dtype != "uint16" or origin is not Origin.CAMERA)
        request = request.about(gamma=picture.gamma, is_from_camera="EXIF" in picture.extras, is_sky=picture.is_sky)
        if origin is Origin.INSTRUMENT and not request.states_model and picture.axes.find("T") in layout.batch_axes:
            request = request.about(time_axis=picture.axes.index("T"))
        return source, request.about(origin=origin, has_open_top=opens_top)

    def identity(self) -> dict[str, Any]:
        """What decides the result, as JSON values. A job resumes, or is skipped, only if all of it is the same."""
        request = self.bare_request()
        settings = {name: getattr(request, name) for name in _ALWAYS_STORED}
        spacing = self.options.get("spacing")
        settings["spacing"] = None if spacing is None else [float(step) for step in spacing]
        files = {"input": stamp(self.path), "mask": self.mask and stamp(self.mask)}
        layout = {"channel_axis": self.channel_axis, "tile": self.tile}
        later: dict[str, object] = {
            "gamma": request.gamma,
            "offset": request.offset,
            "series": self.series,
            "dtype": self.dtype,
        }
        later |= {
            "region": request.region and request.region.identity,
            "amount": None if request.amount == 1 else request.amount,
        }
        psfs = [_psf_identity(psf) for psf in ([self.psf.as_volume] if self.psf.as_volume else self.psf.each)]
        named = {"psf": psfs[0] if len(psfs) == 1 else psfs, **settings, **files, **layout}
        return named | {name: value for name, value in later.items() if value is not None}


def _psf_identity(psf: Psf | Optics | Unknown) -> str | None:
    if isinstance(psf, Unknown):
        return None if psf is Unknown.MOTION else psf.value  # Version 1 stores motion:auto so.
    if isinstance(psf, LeftAlone):
        return "none"
    if isinstance(psf, Optics):
        return psf.spec
    layout = repr((psf.weights.shape, psf.centre, psf.rank)).encode()
    layout += repr(psf.nodes.shape).encode() if isinstance(psf, Field) else b""
    return hashlib.sha256(layout + psf.each.astype("<f4").tobytes()).hexdigest()[:32]
