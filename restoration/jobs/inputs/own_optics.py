"""Each channel's PSF, from the optics that the image's own file records."""

from restoration import progress
from restoration.errors import InputError, warn
from restoration.formats.picture import Channel, Picture
from restoration.jobs.inputs.source import has_depth
from restoration.psf.kernel import Psf, left_alone
from restoration.psf.optics import Optics, make_optics

_VOXEL = "the voxel's size"


def _mode(channel: Channel, picture: Picture) -> str | None:
    return channel.mode or picture.microscope.mode


def _wavelength(channel: Channel, picture: Picture) -> float | None:
    return channel.excitation if _mode(channel, picture) == "two-photon" else channel.nanometres


def missing_optics(picture: Picture) -> list[str]:
    """Return the names of the values that a PSF from optics needs and that the file does not record."""
    fluorescent = [one for one in picture.channels if _mode(one, picture) != "bright-field"]
    known = {
        "the objective's NA": picture.microscope.aperture,
        "each channel's emission wavelength": any(_wavelength(one, picture) for one in fluorescent),
        _VOXEL: picture.is_calibrated and set("ZYX" if has_depth(picture) else "YX") <= set(picture.voxel),
    }
    return [name for name, value in known.items() if not value]


def own_optics(picture: Picture) -> list[Optics | Psf]:
    """Return each channel's PSF, or raise `InputError` if the file does not record enough of the optics."""
    if picture.is_deconvolved:
        warn(
            "the file's header says that it is deconvolved already, so it is copied; give --psf to deconvolve it again"
        )
        return [left_alone()]
    if set(missing := missing_optics(picture)) - {_VOXEL}:
        spacing = " and --spacing Z,Y,X in µm" * (_VOXEL in missing)
        raise InputError(
            f"a stack's PSF comes from its metadata, and this file lacks {' and '.join(missing)}; "
            f"pass --psf widefield:NA,NM[,INDEX] or confocal:NA,NM[,INDEX]{spacing}, or --psf FILE"
        )
    psfs = [_of_channel(number, channel, picture) for number, channel in enumerate(picture.channels)]
    specs = (psf.spec if isinstance(psf, Optics) else "none" for psf in psfs)
    progress.listener().say(f"The file's own optics give the PSF: {' '.join(specs)}")
    return psfs


def _of_channel(number: int, channel: Channel, picture: Picture) -> Optics | Psf:
    """Return one channel's optics, or the PSF that leaves it unchanged if it is not a fluorescence channel."""
    mode, wavelength, microscope = _mode(channel, picture), _wavelength(channel, picture), picture.microscope
    if mode == "bright-field" or wavelength is None:
        kind = "is bright-field" if mode == "bright-field" else "has no emission wavelength"
        warn(f"channel {number} {kind}, so it is copied as it is; to restore it, give --psf for each channel")
        return left_alone()
    if mode is None:
        warn("the file does not say whether the microscope is confocal, so it is taken for a widefield one")
    if mode == "light-sheet":
        raise InputError(
            "the file does not say how thick its light sheet is; pass --psf light-sheet:NA,NM,INDEX,sheet=µm"
        )
    more = {"pinhole": round(channel.pinhole, 2)} if mode == "confocal" and channel.pinhole else {}
    try:
        return make_optics(mode or "widefield", microscope.aperture or 0, wavelength, microscope.index, **more)
    except ValueError as error:
        raise InputError(f"the file's optics make no sense: {error}; pass --psf") from None
