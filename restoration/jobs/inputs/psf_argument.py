"""Load a job's `psf` argument, which may name files, and fit it to the image once that is open."""

import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from restoration.choose.measurement.given_psf import corrected, sampled
from restoration.errors import InputError, warn
from restoration.formats.fields import is_field_file, read_field
from restoration.formats.picture import Picture
from restoration.formats.psfs import read_psf
from restoration.jobs.inputs.own_optics import missing_optics, own_optics
from restoration.jobs.inputs.source import Source, channel_axis_of, has_depth
from restoration.psf import is_spec
from restoration.psf.field import PsfField, as_field
from restoration.psf.given import check_psf_suits, in_one_rank, make_psf, parse_psf
from restoration.psf.kernel import ChannelPsfs, LeftAlone, Psf, Unknown, no_blur, normalised
from restoration.psf.measured import resample_psf
from restoration.psf.optics import Optics
from restoration.request import checked_spacing

_SAME_PIXEL = 0.02  # Pixel sizes that differ by a smaller share are the same but for rounding.


class SkySampling(NamedTuple):
    """What the header of a FITS PSF says about the size of its pixels."""

    arcseconds: float | None
    oversampling: float | None  # The number of its pixels across one pixel of the detector.
    is_centred_between_pixels: bool


@dataclass(frozen=True)
class PsfArgument:
    """The PSFs that a job was given, with their files read."""

    each: tuple[Psf | Optics | Unknown, ...]  # There is one for all channels, or one for each.
    as_volume: Psf | None = None  # Programs often save planes as channels; this serves an image that has none.
    samplings: dict[int, SkySampling] = field(default_factory=dict)  # The keys are indices into `each`.
    specs: tuple[str, ...] = ()  # If specs were given, the text of each PSF, which is empty for a file or an array.
    follows_depth: bool = False  # Whether `each` is no blur, and is to have three axes if the file has a Z axis.


# The PSF of `denoise` and `inpaint`, unless the user says how many axes are spatial.
NO_BLUR = PsfArgument((no_blur(2),), follows_depth=True)


def _entries(psf: Any) -> list[Any]:
    """Return the argument as a list of PSFs. A list of numbers, or of rows of numbers, is a single PSF."""
    is_several = isinstance(psf, list | tuple) and any(
        isinstance(one, str | os.PathLike | PsfField) or np.ndim(one) >= 2 and not isinstance(one, list | tuple)
        for one in psf
    )
    return list(psf) if is_several else [psf]


def _file(psf: Any) -> Path | None:
    """Return the path that an entry names, or None if it is a spec or an array."""
    if isinstance(psf, os.PathLike):
        return Path(psf)
    names_file = isinstance(psf, str) and (
        os.path.isfile(psf) or (":" not in psf and not is_spec(psf)) or psf[-5:] == ".zarr"
    )
    return Path(psf) if names_file else None


def psf_files(psf: Any) -> list[Path]:
    """Return the paths that a `psf` argument names."""
    return [path for entry in _entries(psf) if (path := _file(entry)) is not None]


def load_psf(psf: Any) -> PsfArgument:
    """Return the PSFs for a spec, an array or a file, or for a list that has one of those for each channel."""
    loaded = [_load(entry) for entry in _entries(psf)]
    if len(loaded) == 1:
        return loaded[0]
    if any(len(one.each) > 1 or isinstance(one.each[0], Unknown) for one in loaded):
        raise InputError("when the PSF is given once for each channel, each must be a spec or a file of one channel")
    samplings = {index: one.samplings[0] for index, one in enumerate(loaded) if one.samplings}
    specs = tuple("".join(one.specs) for one in loaded)
    return PsfArgument(tuple(one.each[0] for one in loaded), samplings=samplings, specs=specs)


def _load(psf: Any) -> PsfArgument:
    """Return the PSFs for one spec, array or file."""
    if isinstance(psf, PsfArgument):
        return psf
    if (path := _file(psf)) is None:
        return PsfArgument((parse_psf(psf),), specs=(psf,) if isinstance(psf, str) else ())
    if not path.exists():
        raise InputError(f"the PSF {str(psf)!r} is neither a file nor a spec such as gaussian:2 or motion:15,30")
    if is_field_file(path):
        return PsfArgument(_fields(path))
    picture = read_psf(path)
    argument = _from_picture(picture, f"the PSF in {path}")
    if picture.angular_pixel or picture.oversampling:
        sampling = SkySampling(picture.angular_pixel, picture.oversampling, _is_centred_between_pixels(picture.pixels))
        return replace(argument, samplings=dict.fromkeys(range(len(argument.each)), sampling))
    return argument


def _from_picture(picture: Picture, name: str) -> PsfArgument:
    """Return the PSF in a picture, or one PSF for each of its channels."""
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
    """Return a file's PSF field, or one for each channel if it has a further first axis. One node is a plain PSF."""
    psfs = read_field(path)
    try:
        fields = [as_field(PsfField(one)) for one in (psfs if psfs.ndim in (5, 7) else [psfs])]
    except InputError as error:
        raise InputError(f"cannot use {path}: {error}") from None
    return tuple(one if len(one.each) > 1 else one.at_centre() for one in fields)


def _is_centred_between_pixels(weights: np.ndarray) -> bool:
    """Return whether an even-sized PSF's core is nearer to the array's geometric centre than to index size // 2."""
    plane = weights.reshape(-1, *np.atleast_2d(weights).shape[-2:]).sum(0)
    if plane.shape[0] % 2 or plane.shape[1] % 2:
        return False
    core = plane > plane.max() / 2
    offsets = np.average(np.argwhere(core), 0, plane[core]) - np.array(plane.shape) / 2
    return bool(np.abs(offsets + 0.5).sum() < np.abs(offsets).sum())


def _at_image_scale(psf: Any, sampling: SkySampling | None, image_arcseconds: float | None) -> Any:
    """Return a FITS PSF resampled to the image's pixels, or the same PSF if it is sampled like the image."""
    if sampling is None or psf.rank != 2:
        return psf
    known = image_arcseconds and sampling.arcseconds and image_arcseconds / sampling.arcseconds
    ratio = known or sampling.oversampling or 1.0
    if math.isclose(ratio, 1, rel_tol=_SAME_PIXEL):
        return psf
    weights = psf.centred()
    if sampling.is_centred_between_pixels:
        from scipy import ndimage  # SciPy is slow to import.

        weights = ndimage.shift(np.pad(weights, 1), 0.5, mode="grid-constant").clip(min(weights.min(), 0))
    found = f"the headers say that the image's pixels are {ratio:.3g} times as wide as the PSF's"
    try:
        resampled = normalised(resample_psf(weights, [ratio, ratio]))
    except ValueError as error:
        raise InputError(f"{found}, and {error}; correct the wrong header") from None
    warn(f"{found}, so the PSF was resampled to match")
    return resampled


def for_picture(argument: PsfArgument, picture: Picture, channel_axis: int | None) -> list[Psf | Optics | Unknown]:
    """Return one PSF for all of a picture's channels, or one for each. If none was given, its own optics may serve."""
    axis = channel_axis_of(picture, channel_axis)
    channels = 1 if axis is None else picture.shape[axis] - (picture.axes[axis] == "S" and picture.has_alpha)
    if argument.follows_depth and "Z" in picture.axes:
        return [no_blur(3)]
    if argument.each[0] is Unknown.ANY and (has_depth(picture) or not missing_optics(picture)):
        return list(own_optics(picture))
    if argument.each[0] is Unknown.STARS and has_depth(picture):
        return [Unknown.BEADS]
    if len(argument.each) in (1, channels):
        samplings = map(argument.samplings.get, range(len(argument.each)))
        return [_at_image_scale(*pair, picture.angular_pixel) for pair in zip(argument.each, samplings, strict=True)]
    if argument.as_volume is not None:
        return [argument.as_volume]
    raise InputError(f"there are PSFs for {len(argument.each)} channels, but the image has {channels}")


def rank_of(psfs: list[Psf | Optics | Unknown], picture: Picture, spacing: Any) -> int:
    """Return the number of axes along which these PSFs blur the picture."""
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
    """Return the PSFs ready to solve with: optics sampled at the image's voxels, and measured PSFs corrected.

    `spacing` is the voxel size that the user gave, if any. `stride` is the distance between channels in the batch.
    """
    if isinstance(psfs[0], Unknown):
        return psfs[0]
    for psf in psfs:
        if isinstance(psf, Psf):
            check_psf_suits(psf, *source.layout.volume[1:])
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
    """Return the image's voxel in µm. With a measured PSF, `spacing` may be in any unit, so only its ratios count."""
    across = from_file[-1] if from_file and from_file[-1] else psf.voxel[-1]
    if spacing is None or across is None or np.size(spacing) != psf.rank:
        return from_file
    return [step * across / spacing[-1] for step in checked_spacing(spacing, psf.rank)]
