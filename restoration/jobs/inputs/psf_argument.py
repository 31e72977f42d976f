"""A job's `psf` argument, which may name files, and what it becomes once the image's own file is open."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from restoration.choose.measurement.given_psf import corrected, sampled
from restoration.errors import InputError
from restoration.formats.fields import is_field_file, read_field
from restoration.formats.picture import Picture
from restoration.formats.psfs import read_psf
from restoration.jobs.inputs.own_optics import missing_optics, own_optics
from restoration.jobs.inputs.source import Source, channel_axis_of, has_depth
from restoration.psf import is_spec
from restoration.psf.field import PsfField, as_field
from restoration.psf.given import in_one_rank, make_psf, parse_psf
from restoration.psf.kernel import ChannelPsfs, LeftAlone, Psf, Unknown
from restoration.psf.optics import Optics
from restoration.request import checked_spacing


@dataclass(frozen=True)
class PsfArgument:
    each: tuple[Psf | Optics | Unknown, ...]  # One for all channels, or one a channel.
    as_volume: Psf | None = None  # Programs often save planes as channels; this serves an image that has none.


def _entries(psf: Any) -> list[Any]:
    """A list of numbers, or of rows of them, is one PSF."""
    is_several = isinstance(psf, list | tuple) and any(
        isinstance(one, str | os.PathLike | PsfField) or np.ndim(one) >= 2 and not isinstance(one, list | tuple)
        for one in psf
    )
    return list(psf) if is_several else [psf]


def _file(psf: Any) -> Path | None:
    """The one that it names, if it is not a spec or an array."""
    if isinstance(psf, os.PathLike):
        return Path(psf)
    names_file = isinstance(psf, str) and (
        os.path.isfile(psf) or (":" not in psf and not is_spec(psf)) or psf[-5:] == ".zarr"
    )
    return Path(psf) if names_file else None


def psf_files(psf: Any) -> list[Path]:
    return [path for entry in _entries(psf) if (path := _file(entry)) is not None]


def load_psf(psf: Any) -> PsfArgument:
    loaded = [_load(entry) for entry in _entries(psf)]
    if len(loaded) == 1:
        return loaded[0]
    if any(len(one.each) > 1 or isinstance(one.each[0], Unknown) for one in loaded):
        raise InputError("when the PSF is given once for each channel, each must be a spec or a file of one channel")
    return PsfArgument(tuple(one.each[0] for one in loaded))


def _load(psf: Any) -> PsfArgument:
    if (path := _file(psf)) is None:
        return PsfArgument((parse_psf(psf),))
    if not path.exists():
        raise InputError(f"the PSF {str(psf)!r} is neither a file nor a spec such as gaussian:2 or motion:15,30")
    if is_field_file(path):
        return PsfArgument(_fields(path))
    picture, name = read_psf(path), f"the PSF in {path}"
    voxel = tuple(picture.voxel.get(axis) if picture.is_calibrated else None for axis in "ZYX")
    axes = "".join(axis for axis, size in zip(picture.axes, picture.shape, strict=True) if size > 1 or axis in "YX")
    weights = picture.pixels.squeeze() if picture.pixels.ndim > 3 else picture.pixels
    if "C" not in axes and axes != "SYX":
        return PsfArgument((replace(make_psf(weights, name), voxel=voxel),))
    channels = np.moveaxis(weights, axes.replace("S", "C").index("C"), 0)
    is_planes = axes in ("CYX", "SYX")
    as_volume = make_psf(weights, name) if is_planes else None
    if is_planes and not all(plane.sum() > 0 for plane in channels):
        return PsfArgument((make_psf(weights, name),))
    return PsfArgument(tuple(replace(make_psf(one, name), voxel=voxel) for one in channels), as_volume)


def _fields(path: Path) -> tuple[Psf, ...]:
    """One, or with a further first axis one a channel. A field of one node is a plain PSF."""
    psfs = read_field(path)
    try:
        fields = [as_field(PsfField(one)) for one in (psfs if psfs.ndim in (5, 7) else [psfs])]
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    return tuple(field if len(field.each) > 1 else field.at_centre() for field in fields)


def for_picture(argument: PsfArgument, picture: Picture, channel_axis: int | None) -> list[Psf | Optics | Unknown]:
    """One for all channels, or one a channel; for a stack that was given none, from its own metadata."""
    axis = channel_axis_of(picture, channel_axis)
    channels = 1 if axis is None else picture.shape[axis] - (picture.axes[axis] == "S" and picture.has_alpha)
    if argument.each[0] is Unknown.ANY and (has_depth(picture) or not missing_optics(picture)):
        return list(own_optics(picture))
    if argument.each[0] is Unknown.STARS and has_depth(picture):
        return [Unknown.BEADS]
    if len(argument.each) in (1, channels):
        return list(argument.each)
    if argument.as_volume is not None:
        return [argument.as_volume]
    raise InputError(f"there are PSFs for {len(argument.each)} channels, but the image has {channels}")


def rank_of(psfs: list[Psf | Optics | Unknown], picture: Picture, spacing: Any) -> int:
    of_optics = (3 if has_depth(picture) else 2) if spacing is None else min(max(np.size(spacing), 2), 3)
    ranks = {of_optics if isinstance(psf, Optics) else psf.rank for psf in psfs if not isinstance(psf, LeftAlone)} or {
        of_optics
    }
    if len(ranks) > 1:
        raise InputError("the channels' PSFs must be all 2-D or all 3-D")
    return ranks.pop()


def fitted(
    psfs: list[Any], source: Source, spacing: Any, centres_beads: bool, stride: int
) -> Psf | ChannelPsfs | Unknown:
    """Sampled at the image's voxels, or corrected. `spacing` is the user's own."""
    if isinstance(psfs[0], Unknown):
        return psfs[0]
    voxel = source.voxel() if source.picture.is_calibrated else []
    micrometres = spacing if spacing is not None else voxel if voxel and all(voxel) else None
    ready = [
        sampled(psf, micrometres, source.layout.volume[0])
        if isinstance(psf, Optics)
        else corrected(psf, centres_beads, _voxel(psf, voxel, spacing))
        for psf in in_one_rank(psfs, source.layout.rank)
    ]
    return ready[0] if len(ready) == 1 else ChannelPsfs(tuple(ready), stride)


def _voxel(psf: Psf, from_file: list[float | None], spacing: Any) -> list[float | None]:
    """With a measured PSF, `spacing` may be in any unit, so only its proportions count."""
    across = from_file[-1] if from_file and from_file[-1] else psf.voxel[-1]
    if spacing is None or across is None or np.size(spacing) != psf.rank:
        return from_file
    return [step * across / spacing[-1] for step in checked_spacing(spacing, psf.rank)]
