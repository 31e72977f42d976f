"""Each channel's PSF, from the optics that the image's own file records."""

from dataclasses import replace

from restoration import progress
from restoration.errors import InputError, warn
from restoration.formats.picture import Channel, Picture
from restoration.jobs.inputs.source import has_depth
from restoration.psf.kernel import Psf, Unknown, left_alone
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


def own_optics(picture: Picture) -> list[Optics | Psf | Unknown]:
    """Return each channel's PSF, or one that is to be estimated if the file does not record enough of the optics."""
    if picture.is_deconvolved:
        warn(
            "the file's header says that it is deconvolved already, so it is copied; give --psf to deconvolve it again"
        )
        return [left_alone()]
    if set(missing := missing_optics(picture)) - {_VOXEL}:
        say = progress.listener().say
        if picture.size("Z") > 1:
            say(f"The file lacks {' and '.join(missing)}, so the PSF is estimated from the data.")
            return [Unknown.VOLUME]
        # Deconvolving a movie along its time axis would distort it, whereas a stack only gains less plane by plane.
        say("The file does not say that its pages are a stack, so they are frames unless --spacing Z,Y,X is given.")
        return [Unknown.ANY]
    psfs = [_of_channel(number, channel, picture) for number, channel in enumerate(picture.channels)]
    specs = (psf.spec + " (or confocal)" * psf.may_be_confocal if isinstance(psf, Optics) else "none" for psf in psfs)
    progress.listener().say(f"The file's own optics give the PSF: {' '.join(specs)}")
    return [*psfs]


def _of_channel(number: int, channel: Channel, picture: Picture) -> Optics | Psf:
    """Return one channel's optics, or the PSF that leaves it unchanged if it is not a fluorescence channel."""
    mode, wavelength, microscope = _mode(channel, picture), _wavelength(channel, picture), picture.microscope
    if mode == "bright-field" or wavelength is None:
        kind = "is bright-field" if mode == "bright-field" else "has no emission wavelength"
        warn(f"channel {number} {kind}, so it is copied as it is; to restore it, give --psf for each channel")
        return left_alone()
    if mode == "light-sheet":
        raise InputError(
            "the file does not say how thick its light sheet is; pass --psf light-sheet:NA,NM,INDEX,sheet=µm"
        )
    more = {"pinhole": round(channel.pinhole, 2)} if mode == "confocal" and channel.pinhole else {}
    try:
        optics = make_optics(mode or "widefield", microscope.aperture or 0, wavelength, microscope.index, **more)
    except ValueError as error:
        raise InputError(f"the file's optics make no sense: {error}; pass --psf") from None
    return replace(optics, may_be_confocal=mode is None)
